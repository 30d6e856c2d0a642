//! Places on Earth, and latency from distance.

use fastrand::Rng;

use crate::{Invalid, Latency};

/// A place on Earth, in millionths of a degree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    latitude: i32,
    longitude: i32,
}

impl Location {
    pub fn from_degrees(latitude: f64, longitude: f64) -> Result<Self, Invalid> {
        let micro = |field, degrees: f64, limit: f64| match degrees.abs() <= limit {
            true => Ok((degrees * 1e6).round() as i32),
            false => Err(Invalid::new(field, format!("{degrees} is not within ±{limit} degrees"))),
        };
        Ok(Self {
            latitude: micro("latitude", latitude, 90.0)?,
            longitude: micro("longitude", longitude, 180.0)?,
        })
    }

    /// Along a great circle.
    pub fn km_to(self, other: Self) -> f64 {
        let radians = |(lat, lon): (f64, f64)| (lat.to_radians(), lon.to_radians());
        let (lat_a, lon_a) = radians(self.degrees());
        let (lat_b, lon_b) = radians(other.degrees());
        let half_chord = |angle: f64| (angle / 2.0).sin().powi(2);
        let haversine =
            half_chord(lat_b - lat_a) + lat_a.cos() * lat_b.cos() * half_chord(lon_b - lon_a);
        2.0 * 6371.0 * haversine.sqrt().min(1.0).asin()
    }

    /// Latitude and longitude.
    pub fn degrees(self) -> (f64, f64) {
        (f64::from(self.latitude) / 1e6, f64::from(self.longitude) / 1e6)
    }
}

/// A round trip as a line in the distance, with normal noise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DistanceModel {
    pub ms_per_km: f64,
    pub base_ms: f64,
    pub deviation_ms: f64,
}

impl DistanceModel {
    /// What Kotronis et al. fitted to Hurricane Electric's backbone.
    pub const PAPER: Self = Self { ms_per_km: 0.016, base_ms: 26.0, deviation_ms: 14.0 };

    /// By least squares, from distances and round trips. It takes two different distances.
    pub fn fit(points: &[(f64, f64)]) -> Option<Self> {
        let mean = |of: &dyn Fn(f64, f64) -> f64| {
            points.iter().map(|&(km, ms)| of(km, ms)).sum::<f64>() / points.len() as f64
        };
        let mean_km = mean(&|km, _| km);
        let mean_ms = mean(&|_, ms| ms);
        let ms_per_km =
            mean(&|km, ms| (km - mean_km) * (ms - mean_ms)) / mean(&|km, _| (km - mean_km).powi(2));
        let base_ms = mean_ms - ms_per_km * mean_km;
        let deviation_ms = mean(&|km, ms| (ms - base_ms - ms_per_km * km).powi(2)).sqrt();
        let differ = points.iter().any(|point| (point.0 - mean_km).abs() > 1e-6);
        (differ && ms_per_km.is_finite()).then_some(Self { ms_per_km, base_ms, deviation_ms })
    }

    pub fn draw(self, km: f64, rng: &mut Rng) -> Latency {
        Self::one_way(self.ms_per_km * km + self.base_ms + self.deviation_ms * normal(rng))
    }

    /// Half of a round trip, and half a millisecond at least.
    pub fn one_way(round_trip_ms: f64) -> Latency {
        Latency::from_micros(((round_trip_ms / 2.0).max(0.5) * 1e3) as u32).min(Latency::MAX)
    }
}

/// The Box-Muller transform.
pub fn normal(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}
