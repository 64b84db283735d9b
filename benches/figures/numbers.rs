//! Statistics, and tables of them.

/// Interpolates between the two nearest values.
pub fn quantile(values: impl IntoIterator<Item = f64>, part: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let place = part * (values.len() - 1) as f64;
    let (below, above) = (values[place.floor() as usize], values[place.ceil() as usize]);
    below + (above - below) * place.fract()
}

/// The median, and the quartiles in brackets.
pub fn spread(values: impl IntoIterator<Item = f64>) -> String {
    spread_to(0, values)
}

pub fn spread_to(decimals: usize, values: impl IntoIterator<Item = f64>) -> String {
    let values: Vec<f64> = values.into_iter().collect();
    let [low, median, high] = [0.25, 0.5, 0.75].map(|part| quantile(values.iter().copied(), part));
    format!("{median:.decimals$} ({low:.decimals$}–{high:.decimals$})")
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let logs: Vec<f64> = values.into_iter().map(f64::ln).collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

/// Of the geometric means of two samples, with its 95% interval.
pub fn ratio(over: &[f64], under: &[f64]) -> String {
    let [(a, a_error), (b, b_error)] = [over, under].map(|values| {
        let (mean, count) = (geometric_mean(values.iter().copied()), values.len() as f64);
        (mean, values.iter().map(|value| (value / mean).ln().powi(2)).sum::<f64>() / (count - 1.0) / count)
    });
    let margin = (1.96 * (a_error + b_error).sqrt()).exp();
    format!("{:.2} ({:.2}–{:.2})", a / b, a / b / margin, a / b * margin)
}

pub fn heading<S: AsRef<str>>(cells: impl IntoIterator<Item = S>) {
    let cells: Vec<S> = cells.into_iter().collect();
    println!();
    row(&cells);
    row(cells.iter().map(|_| "---"));
}

pub fn row<S: AsRef<str>>(cells: impl IntoIterator<Item = S>) {
    println!("|{}", cells.into_iter().map(|cell| format!(" {} |", cell.as_ref())).collect::<String>());
}
