//! The page of `themis report`, as Chromium lays it out.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Ended, Workdir};

const HOSTILE: &str = r#"</title></pre></svg><script>top.ran=1</script><img src=x onerror="top.ran=1">'"><b>&lt;"#;

/// The page may run no script, so another one holds it in a frame of `width`, and evaluates `script` there.
fn ask(workdir: &Workdir, page: &str, width: u32, script: &str) -> Value {
    let prelude = "const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];";
    workdir.write(
        "driver.html",
        format!(
            r#"<meta charset="utf-8"><iframe src="{page}" width="{width}" height="800"></iframe><script>
            onload = () => {{ {prelude} document.title = encodeURIComponent(JSON.stringify((() => {{ {script} }})())); }}
            </script>"#
        ),
    );
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]);
    chromium.args(["--disable-component-update", "--disable-sync", "--allow-file-access-from-files", "--dump-dom"]);
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", workdir.path("profile").display())).arg(workdir.path("driver.html"));
    let dom = Ended::from(chromium.output().expect("chromium must be on the PATH")).exits(0).stdout;
    let title = dom
        .split_once("<title>")
        .and_then(|(_, rest)| rest.split_once("</title>"))
        .unwrap_or_else(|| panic!("{dom}"))
        .0;
    percent_encoding::percent_decode_str(title).decode_utf8().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs Chromium"]
fn the_charts_show_what_the_run_did() {
    let workdir = Workdir::new();
    let log = "themis-log 1\ncreate /f 100KiB count=600\nsleep 5s\nadd_storage s4\nrebalance\nwait\n";
    workdir.write("a.log", log).run("replay a.log --out runs/a").exits(0);
    workdir.run("fuzz --seed 1 --iterations 12 --set cluster.options.move-linked=off --set search.vary=[] --set search.operators=link,add_storage --out runs/b").exits(1);
    workdir.run("report runs").exits(0);
    let script = r#"
        const chart = all('#load svg')[0], box = (element) => element.getBoundingClientRect();
        const title = (element) => element.querySelector('title').textContent;
        const named = (selector, text) => [...chart.querySelectorAll(selector)].find((element) => title(element).endsWith(text));
        const ends = (line) => [line.points[0].y, line.points[line.points.length - 1].y];
        const [old, joined] = ['s1', 's4'].map((name) => named('polyline', name)), band = box(chart.querySelector('rect.band'));
        const folded = !all('#load details')[1].querySelector('svg').checkVisibility();
        all('#load summary')[1].click();
        const unfolded = all('#load details')[1].querySelector('svg').checkVisibility();
        all('details').forEach((details) => details.open = true);
        return {
            heading: page.querySelector('h1').textContent,
            lines: [...chart.querySelectorAll('polyline')].map(title),
            colours: new Set([...chart.querySelectorAll('polyline')].map((line) => getComputedStyle(line).stroke)).size,
            marks: [...chart.querySelectorAll('.mark')].map((mark) => title(mark).split(': ')[1]),
            bandBeginsAtTheRebalance: Math.abs(box(named('.mark', 'rebalance')).left - band.left) < 3 && band.width > 0,
            newNodeFillsToTheLevelOfTheOld: ends(joined)[0] - ends(joined)[1] > 50 && Math.abs(ends(old)[1] - ends(joined)[1]) < 40,
            clickOpensARound: folded && unfolded,
            variancePoints: page.querySelector('svg[aria-label="Load variance"] polyline').points.length,
            operators: all('#operators tr').length - 1,
            findings: all('#findings .case').length,
            deadLinks: all('a').filter((link) => !page.getElementById(link.hash.slice(1))).length,
            outsideTheirChart: all('svg *').filter((part) => part.getBBox && part.getBBox().x + part.getBBox().width > 900).length,
            scrollsSideways: page.documentElement.scrollWidth > page.documentElement.clientWidth,
            requests: frames[0].performance.getEntriesByType('resource').length + all('[src], link, script').length,
        };"#;
    let measured =
        workdir.read("runs/b/timeline.jsonl").lines().filter(|line| !line.contains(r#""variance":null"#)).count();
    let expected = json!({
        "heading": "1 finding in 2 runs", "lines": ["s1", "s2", "s3", "s4"], "colours": 4,
        "marks": ["create /f 100KiB count=600", "sleep 5s", "add_storage s4", "rebalance", "wait", "rebalance", "wait"],
        "bandBeginsAtTheRebalance": true, "newNodeFillsToTheLevelOfTheOld": true, "clickOpensARound": true,
        "variancePoints": measured + 1, "operators": themis::program::Operator::USUAL.len(), "findings": 1,
        "deadLinks": 0, "outsideTheirChart": 0, "scrollsSideways": false, "requests": 0,
    });
    for width in [1200, 400] {
        assert_eq!(ask(&workdir, "themis-report/report.html", width, script), expected, "{width}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn foreign_text_stays_text() {
    let workdir = Workdir::new();
    workdir.forge_run("<b>", HOSTILE);
    workdir.run("report <b> --out .").exits(0);
    let script = r#"
        return {
            ran: Boolean(window.ran), elements: all('script, img, b').length, run: all('#runs td')[0].textContent,
            texts: ['#runs td + td', '.case strong', '.case li pre'].map((selector) => all(selector)[0].textContent),
            mark: all('#load .mark title').some((title) => title.textContent.includes('<img src=x')),
        };"#;
    let expected =
        json!({"ran": false, "elements": 0, "run": "<b>", "texts": [HOSTILE, HOSTILE, HOSTILE], "mark": true});
    assert_eq!(ask(&workdir, "report.html", 1200, script), expected);
}
