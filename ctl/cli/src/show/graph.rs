//! The overlay as a drawing: members round a circle in the order of the ring, and links as arcs.

use std::collections::BTreeMap;
use std::f64::consts::TAU;
use std::io;

use svg::Document;
use svg::node::element::{Circle, Line, Path, Rectangle, Text, Title};
use vswitch_api::network::Graph;

use crate::session::Out;

/// The kinds of link with their colours. A link that has several reasons is drawn for the first.
const KINDS: [(&str, &str); 6] = [
    ("successor", "#0072b2"),
    ("long", "#e69f00"),
    ("on-demand", "#009e73"),
    ("carrier", "#cc79a7"),
    ("finger", "#d55e00"),
    ("mesh", "#bbbbbb"),
];
const FONT_SIZE: f64 = 12.0;
/// Nodes are at least this far apart.
const PITCH: f64 = 16.0;

/// Each pair of linked nodes once, by their places in the ring, with an index into [`KINDS`].
fn edges(graph: &Graph) -> BTreeMap<[usize; 2], usize> {
    let places: BTreeMap<_, _> = graph.nodes.iter().map(|node| &node.id).zip(0..).collect();
    let mut edges = BTreeMap::new();
    for link in &graph.links {
        let (Some(&from), Some(&to)) = (places.get(&link.from), places.get(&link.to)) else {
            continue;
        };
        // A predecessor link is the other end's successor link.
        let kind = KINDS.iter().position(|(name, _)| *name == link.kind).unwrap_or(0);
        let held: &mut usize = edges.entry([from.min(to), from.max(to)]).or_insert(kind);
        *held = kind.min(*held);
    }
    edges
}

struct Ring {
    size: f64,
    radius: f64,
}

impl Ring {
    fn new(graph: &Graph) -> Ring {
        let size = graph.nodes.len().max(1) as f64;
        Ring { size, radius: (size * PITCH / TAU).max(200.0) }
    }

    /// A node's place, clockwise from the top, with the centre as the origin and y running down.
    fn at(&self, place: usize) -> (f64, f64) {
        let (sin, cos) = (TAU * place as f64 / self.size).sin_cos();
        ((self.radius * sin).round(), (-self.radius * cos).round())
    }
}

pub fn svg(out: Out<'_>, network: &str, graph: &Graph) -> io::Result<()> {
    let ring = Ring::new(graph);
    let longest = graph.nodes.iter().map(|node| node.name.chars().count()).max().unwrap_or(0);
    let half = (ring.radius + 60.0 + 0.65 * FONT_SIZE * longest as f64).round();
    let (corner, side) = (-half, 2.0 * half);
    let paper =
        Rectangle::new().set("x", corner).set("y", corner).set("width", side).set("height", side);
    let mut drawing = Document::new()
        .set("viewBox", (corner, corner, side, side))
        .set("font-family", "sans-serif")
        .set("font-size", FONT_SIZE)
        .add(Title::new(network))
        .add(paper.set("fill", "white"));
    for ([from, to], kind) in edges(graph) {
        let ((x1, y1), (x2, y2)) = (ring.at(from), ring.at(to));
        // The further a link goes, the more it bends towards the centre.
        let pull = 0.5 * (1.0 - (x2 - x1).hypot(y2 - y1) / (2.0 * ring.radius));
        let arc = format!("M{x1} {y1}Q{:.0} {:.0} {x2} {y2}", (x1 + x2) * pull, (y1 + y2) * pull);
        drawing =
            drawing.add(Path::new().set("d", arc).set("fill", "none").set("stroke", KINDS[kind].1));
    }
    for (place, node) in graph.nodes.iter().enumerate() {
        let ((x, y), fill) = (ring.at(place), if node.answered { "#222" } else { "white" });
        let dot = Circle::new()
            .set("cx", x)
            .set("cy", y)
            .set("r", 5)
            .set("fill", fill)
            .set("stroke", "#222");
        let (anchor, side) = if x < 0.0 { ("end", -1.0) } else { ("start", 1.0) };
        let turn = 360.0 * place as f64 / ring.size - 90.0 * side;
        let label = Text::new(&node.name)
            .set("transform", format!("rotate({turn:.1})"))
            .set("x", side * (ring.radius + 10.0))
            .set("y", 4)
            .set("text-anchor", anchor);
        drawing = drawing.add(dot.add(Title::new(&node.id))).add(label);
    }
    for (row, (name, colour)) in (1..).zip(KINDS) {
        let (x, y) = (corner + 12.0, corner + 16.0 * f64::from(row));
        let sample = Line::new().set("x1", x).set("x2", x + 20.0).set("y1", y).set("y2", y);
        drawing = drawing
            .add(sample.set("stroke", colour).set("stroke-width", 2))
            .add(Text::new(name).set("x", x + 26.0).set("y", y + 4.0));
    }
    writeln!(out, "{drawing}")
}

pub fn dot(out: Out<'_>, network: &str, graph: &Graph) -> io::Result<()> {
    let quote = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let ring = Ring::new(graph);
    writeln!(out, "graph {} {{\n  layout=neato;", quote(network))?;
    for (place, node) in graph.nodes.iter().enumerate() {
        // Graphviz counts in inches, upwards.
        let ((x, y), style) = (ring.at(place), if node.answered { "solid" } else { "dashed" });
        let (id, name, x, y) = (quote(&node.id), quote(&node.name), x / PITCH, -y / PITCH);
        writeln!(out, "  {id} [label={name}, pos=\"{x:.2},{y:.2}!\", style={style}];")?;
    }
    for (ends, kind) in edges(graph) {
        let ([from, to], (name, colour)) =
            (ends.map(|place| quote(&graph.nodes[place].id)), KINDS[kind]);
        writeln!(out, "  {from} -- {to} [class=\"{name}\", color=\"{colour}\"];")?;
    }
    writeln!(out, "}}")
}

#[cfg(test)]
mod tests {
    use vswitch_api::network::{GraphLink, GraphNode};

    use super::*;

    fn draw(format: fn(Out<'_>, &str, &Graph) -> io::Result<()>) -> String {
        let node = |id: &str| GraphNode { name: id.into(), id: id.into(), answered: true };
        let link = |from: &str, to: &str, kind: &str| GraphLink {
            from: from.into(),
            to: to.into(),
            kind: kind.into(),
        };
        let links = vec![link("a", "b", "long"), link("b", "a", "predecessor")];
        let mut out = Vec::new();
        format(&mut out, "<x>&\"\\", &Graph { nodes: vec![node("a"), node("b")], links }).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_pair_is_drawn_once_and_names_stay_text() {
        let (picture, text) = (draw(svg), draw(dot));
        assert_eq!(picture.matches("<path").count(), 1);
        assert!(picture.contains("&lt;x&gt;&amp;") && !picture.contains("<x>"), "{picture}");
        assert!(text.starts_with(r#"graph "<x>&\"\\" {"#), "{text}");
        assert_eq!(text.matches(" -- ").count(), 1);
        assert!(text.contains(r#""a" -- "b" [class="successor""#), "{text}");
    }
}
