//! Linear prediction of a cluster's next load: three coefficients over ten periods, as in the paper.

pub(super) const WINDOW: usize = 10;
const ORDER: usize = 3;

/// What to plan for, for histories of one length. A flow fills the cheap sets to the brim, so every
/// error upwards would be an overload. `headroom` allows for that, in deviations of the recent total.
pub(super) fn provision(histories: &[impl AsRef<[f64]>], headroom: f64) -> Vec<f64> {
    let length = histories.first().map_or(0, |it| it.as_ref().len());
    let total = |period: usize| histories.iter().map(|it| it.as_ref()[period]).sum::<f64>();
    let totals: Vec<_> = (length.saturating_sub(WINDOW)..length).map(total).collect();
    let mean = totals.iter().sum::<f64>() / totals.len() as f64;
    let variance = totals.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / totals.len() as f64;
    let factor = if mean > 0.0 { 1.0 + headroom * variance.sqrt() / mean } else { 1.0 };
    histories.iter().map(|it| factor * predict(it.as_ref())).collect()
}

/// From the loads so far, oldest first. The coefficients come from the Levinson-Durbin recursion on
/// the loads less their mean, which unlike a least-squares fit cannot run away on so few of them.
pub(super) fn predict(history: &[f64]) -> f64 {
    let window = &history[history.len().saturating_sub(WINDOW)..];
    let mean = window.iter().sum::<f64>() / window.len().max(1) as f64;
    let swings: Vec<_> = window.iter().map(|load| load - mean).collect();
    let correlation =
        |lag: usize| swings.iter().zip(swings.iter().skip(lag)).map(|(a, b)| a * b).sum::<f64>();
    let mut weights = Vec::<f64>::new();
    let mut error = correlation(0);
    for order in 1..=ORDER {
        if error <= 1e-12 * mean * mean {
            break;
        }
        let explained: f64 =
            weights.iter().zip(1..).map(|(weight, lag)| weight * correlation(order - lag)).sum();
        let reflection = (correlation(order) - explained) / error;
        weights = weights
            .iter()
            .zip(weights.iter().rev())
            .map(|(own, mirror)| own - reflection * mirror)
            .chain([reflection])
            .collect();
        error *= 1.0 - reflection * reflection;
    }
    (mean
        + weights
            .iter()
            .zip(swings.iter().rev())
            .map(|(weight, swing)| weight * swing)
            .sum::<f64>())
    .max(0.0)
}
