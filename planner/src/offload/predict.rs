//! Linear prediction of a cluster's next load: three coefficients over ten periods, as in the paper.

pub(super) const WINDOW: usize = 10;
const ORDER: usize = 3;

/// From the loads so far, oldest first. The coefficients come from the Levinson-Durbin recursion on
/// the loads less their mean, which unlike a least-squares fit cannot run away on so few of them.
pub(super) fn predict(history: &[f64]) -> f64 {
    let window = &history[history.len().saturating_sub(WINDOW)..];
    let mean = window.iter().sum::<f64>() / window.len().max(1) as f64;
    let swings: Vec<_> = window.iter().map(|load| load - mean).collect();
    let correlation =
        |lag: usize| swings.iter().zip(swings.iter().skip(lag)).map(|(a, b)| a * b).sum::<f64>();
    let (mut weights, mut error) = (Vec::<f64>::new(), correlation(0));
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
