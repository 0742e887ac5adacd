//! One large file over 1 to 8 data servers, each behind an equal link that is slower than the CPU.

use std::fmt::Write;

use weft_harness::{Cluster, shell};

use crate::{Args, figures::Figures, load::Report, process::cpu_seconds};

const COUNTS: [usize; 4] = [1, 2, 4, 8];
const LINK: &str = "root tbf rate 80mbit burst 128kb latency 100ms";
const MIB_PER_SERVER: usize = 48;
const LOADS: [(&str, &str, &str); 2] = [
    ("write", "write, MiB/s", "#d95f02"),
    ("read", "read, MiB/s", "#1b9e77"),
];

fn name(count: usize) -> String {
    format!("{count} DS")
}

pub fn run(args: &Args) {
    let mut figures = Figures::default();
    for count in COUNTS {
        let cluster = Cluster::of(1, count).start();
        for host in cluster.ds.iter().map(|ds| ds.host.namespace()) {
            shell(&format!(
                "tc qdisc add dev {host} {LINK}; tc -n {host} qdisc add dev eth0 {LINK}"
            ));
        }
        let flags = format!(
            "--load write,read --duration 3s --size {}MiB --depth {}",
            MIB_PER_SERVER * count,
            8 * count
        );
        for _ in 0..args.rounds {
            let (before, start) = (
                cpu_seconds(&[cluster.mds[0].pid()]),
                std::time::Instant::now(),
            );
            let report = Report::of(&cluster.url("/"), &flags);
            let busy =
                (cpu_seconds(&[cluster.mds[0].pid()]) - before) / start.elapsed().as_secs_f64();
            for (load, row, _) in LOADS {
                figures.add(row, &name(count), report.mib_per_second(load).unwrap());
            }
            figures.add("MDS CPU, % of a core", &name(count), 100.0 * busy);
            figures.add(
                "bytes through the MDS",
                &name(count),
                report.0["through_mds_bytes"].as_f64().unwrap(),
            );
        }
    }
    figures.print(&[(&name(8), &name(1))]);
    if let Some(path) = &args.plot {
        std::fs::write(path, plot(&figures).unwrap()).unwrap();
    }
}

fn plot(figures: &Figures) -> Result<String, std::fmt::Error> {
    let rate = |row, count| figures.median(row, &name(count)).unwrap_or(0.0);
    let linear = 8.0 * rate(LOADS[1].1, 1);
    let top = (linear / 20.0).ceil() * 20.0;
    let (x, y) = (
        |count: usize| 60 + 55 * count,
        |rate: f64| (270.0 - 240.0 * rate / top).round(),
    );
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' width='540' height='320' font-family='sans-serif' font-size='13'>\n\
         <rect width='540' height='320' fill='white'/>\n\
         <text x='20' y='18'>MiB/s</text>\n<text x='280' y='310' text-anchor='middle'>data servers</text>\n",
    );
    for level in (0..=4).map(|step| top * f64::from(step) / 4.0) {
        writeln!(
            svg,
            "<path d='M60 {0}H510' stroke='#ddd'/><text x='52' y='{0}' dy='4' text-anchor='end'>{level}</text>",
            y(level)
        )?;
    }
    for count in COUNTS {
        writeln!(
            svg,
            "<text x='{}' y='290' text-anchor='middle'>{count}</text>",
            x(count)
        )?;
    }
    writeln!(
        svg,
        "<path d='M60 270L{} {}' stroke='#888' stroke-dasharray='4'/>",
        x(8),
        y(linear)
    )?;
    writeln!(svg, "<text x='80' y='86' fill='#888'>linear</text>")?;
    for ((load, row, colour), label_y) in LOADS.into_iter().zip([68, 50]) {
        let points = COUNTS.map(|count| (x(count), y(rate(row, count))));
        let line = points.map(|(x, y)| format!("{x},{y}")).join(" ");
        writeln!(
            svg,
            "<polyline points='{line}' fill='none' stroke='{colour}' stroke-width='2'/>"
        )?;
        for (x, y) in points {
            writeln!(svg, "<circle cx='{x}' cy='{y}' r='4' fill='{colour}'/>")?;
        }
        writeln!(
            svg,
            "<text x='80' y='{label_y}' fill='{colour}'>{load}</text>"
        )?;
    }
    Ok(svg + "</svg>\n")
}
