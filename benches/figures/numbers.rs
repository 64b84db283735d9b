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
    let values: Vec<f64> = values.into_iter().collect();
    let [low, median, high] = [0.25, 0.5, 0.75].map(|part| quantile(values.iter().copied(), part));
    format!("{median:.0} ({low:.0}–{high:.0})")
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let logs: Vec<f64> = values.into_iter().map(f64::ln).collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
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
