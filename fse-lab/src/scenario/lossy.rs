//! A grid of lossy links, named by their loss, their bursts and their round trip.

/// The loss in percent, the mean burst in packets, and the round trip in ms.
fn points() -> impl Iterator<Item = (u32, u32, u32)> {
    let losses = [1, 3, 5, 10].into_iter().flat_map(|loss| [(loss, 1), (loss, 3)]);
    losses.flat_map(|(loss, burst)| [20, 50, 100, 200, 400].map(|rtt| (loss, burst, rtt)))
}

fn name((loss, burst, rtt): (u32, u32, u32)) -> String {
    format!("loss-{loss}{}-{rtt}ms", if burst > 1 { "-bursts" } else { "" })
}

pub(crate) fn names() -> Vec<String> {
    points().map(name).collect()
}

/// The scenario file of that name.
pub(crate) fn text(wanted: &str) -> Option<String> {
    let (loss, burst, rtt) = points().find(|&point| name(point) == wanted)?;
    Some(format!(
        "description = \"{loss}% loss in bursts of {burst}, at a round trip of {rtt} ms\"\nduration = \"40s\"\n\n\
         [link]\ncapacity = \"2Mbit\"\ndelay = \"{}ms\"\nloss = \"{loss}%\"\nloss_burst = \"{burst} packets\"\n\n\
         [[track]]\nmax = \"3Mbit\"\n",
        rtt / 2
    ))
}
