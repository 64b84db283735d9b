//! Blocks as Markdown.

use super::blocks::{Block, Section};
use super::printable;

pub fn document(title: &str, opening: &[Block], sections: &[Section]) -> String {
    let mut parts: Vec<String> = [format!("# {}", text(title))].into_iter().chain(opening.iter().map(block)).collect();
    for Section { title, blocks } in sections {
        parts.extend([format!("## {title}")].into_iter().chain(blocks.iter().map(block)));
    }
    parts.join("\n\n") + "\n"
}

fn block(block: &Block) -> String {
    match block {
        Block::Prose(prose) => prose.clone(),
        Block::Bullets(items) => items.iter().map(|item| bullet(item)).collect::<Vec<_>>().join("\n"),
        Block::Code { language, content } => fenced(language, content),
        Block::Table { header, rows } => table(header, rows),
    }
}

fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let row = |cells: Vec<String>| format!("| {} |", cells.join(" | "));
    let head = [header.iter().map(|cell| (*cell).to_owned()).collect(), vec!["---".to_owned(); header.len()]];
    let body = rows.iter().map(|cells| cells.iter().map(|cell| text(cell)).collect());
    head.into_iter().chain(body).map(row).collect::<Vec<_>>().join("\n")
}

fn bullet(reason: &str) -> String {
    match reason.split_once('\n') {
        Some((first, rest)) => format!("- {}\n\n{}\n", text(first), fenced("text", rest)),
        None => format!("- {}", text(reason)),
    }
}

/// File names and daemon output stay text.
fn text(raw: &str) -> String {
    printable(raw)
        .chars()
        .flat_map(|c| {
            r"\`*_[]<>|&~@#$".contains(c).then_some('\\').into_iter().chain([if c == '\n' { ' ' } else { c }])
        })
        .collect()
}

fn fenced(language: &str, content: &str) -> String {
    let longest = content.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest.max(2) + 1);
    format!("{fence}{language}\n{}\n{fence}", printable(content.trim_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_text_cannot_become_markup() {
        assert_eq!(text("/a|b <img> [x](y)"), r"/a\|b \<img\> \[x\](y)");
        assert_eq!(fenced("text", "```\n# x"), "````text\n```\n# x\n````");
    }
}
