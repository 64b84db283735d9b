//! Undoes what trackers, chats, terminals and word processors do to a text. Every line keeps its number.

const FENCES: [&str; 4] = ["```", "~~~", "{code}", "{noformat}"];
const DOUBLE_QUOTES: &str = "\"“”„";
const SINGLE_QUOTES: &str = "'‘’‚";

fn is_odd_space(c: char) -> bool {
    matches!(c, '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}')
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}')
}

/// Without colours, the `>` of a quotation, and a fence around the whole. No file of ours can begin with one of those.
pub fn unwrapped(text: String) -> String {
    let text = if text.contains('\x1b') { without_colours(&text) } else { text };
    let mut lines: Vec<&str> = text.split('\n').collect();
    let filled = |line: &&str| !line.trim().is_empty();
    let quotation = lines.iter().copied().find(filled).unwrap_or_default().chars().take_while(|c| "> ".contains(*c));
    for _ in quotation.filter(|c| *c == '>') {
        for line in &mut lines {
            *line = line.trim_start().strip_prefix('>').map_or(*line, |rest| rest.strip_prefix(' ').unwrap_or(rest));
        }
    }
    let Some((first, last)) = lines.iter().position(filled).zip(lines.iter().rposition(filled)) else { return text };
    // A chat lets the text begin and end on the lines of the fences.
    let opened = after_fence(lines[first]).map(|rest| lines[first] = rest);
    let closed = FENCES.iter().find_map(|fence| lines[last].trim_end().strip_suffix(fence));
    if let Some(rest) = closed.filter(|rest| opened.is_some() || rest.trim().is_empty()) {
        lines[last] = rest.trim_end_matches('`');
    }
    lines.join("\n")
}

/// What follows an opening fence and the name of its language.
fn after_fence(line: &str) -> Option<&str> {
    let line = line.trim();
    if line.starts_with("{code:") {
        return Some(line.split_once('}')?.1);
    }
    let rest = FENCES.iter().find_map(|fence| line.strip_prefix(fence))?.trim_start_matches(['`', '~', ' ']);
    Some(if rest.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') { "" } else { rest })
}

fn without_colours(text: &str) -> String {
    // `tput sgr0` also chooses the usual character set.
    let text = text.replace("\x1b(B", "");
    let mut parts = text.split("\x1b[");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').strip_prefix(['m', 'K']) {
            Some(rest) => plain.push_str(rest),
            None => plain.extend(["\x1b[", part]),
        }
    }
    plain
}

/// A line of words with no prompt, and with plain spaces and quotes. What stands in quotes stays as it is.
pub fn plain_words(line: &str) -> String {
    let (mut plain, mut chars) = (String::with_capacity(line.len()), line.chars());
    // The plain form of the open quote, and whether it was typed so.
    let mut open: Option<(char, bool)> = None;
    while let Some(c) = chars.next() {
        let quote =
            [DOUBLE_QUOTES, SINGLE_QUOTES].iter().find(|kind| kind.contains(c)).and_then(|kind| kind.chars().next());
        let begins_word = plain.is_empty() || plain.ends_with([' ', '\t', '=']);
        let ends_word = chars.as_str().chars().next().is_none_or(|next| next.is_whitespace() || is_invisible(next));
        match (open, quote) {
            (None | Some(('"', _)), _) if c == '\\' => plain.extend([Some(c), chars.next()].into_iter().flatten()),
            (None, _) if is_invisible(c) => {}
            (None, _) if is_odd_space(c) => plain.push(' '),
            (None, Some(quote)) if c == quote || begins_word => {
                open = Some((quote, c == quote));
                plain.push(quote);
            }
            (Some((opened, is_plain)), Some(quote)) if quote == opened && (c == quote || (!is_plain && ends_word)) => {
                open = None;
                plain.push(quote);
            }
            _ => plain.push(c),
        }
    }
    let after_prompt = plain.trim().strip_prefix('$').filter(|rest| rest.is_empty() || rest.starts_with(' '));
    after_prompt.unwrap_or(&plain).trim().to_owned()
}

/// A character that passes for a plain one, or for none.
pub fn look_alike(text: &str) -> Option<String> {
    text.chars().filter(|c| !c.is_ascii()).find_map(|c| {
        let what = match c {
            _ if c.is_whitespace() => "is no plain space",
            _ if is_invisible(c) => "cannot be seen",
            _ if DOUBLE_QUOTES.contains(c) || SINGLE_QUOTES.contains(c) => "is no plain quote",
            '\u{2010}'..='\u{2015}' | '\u{2212}' => "is no plain hyphen",
            '…' => "says that something was cut out",
            _ => return None,
        };
        Some(format!("U+{:04X}, which {what}", u32::from(c)))
    })
}

/// What follows an error about `line`, if pasting may be the cause.
pub fn hint(line: &str) -> String {
    let entity =
        ["&quot;", "&#39;", "&gt;", "&lt;", "&amp;", "&nbsp;"].into_iter().find(|entity| line.contains(entity));
    let fence = FENCES.into_iter().find(|fence| line.trim_start().starts_with(fence));
    let found = look_alike(line)
        .or(entity.map(|entity| format!("`{entity}`, which is HTML")))
        .or(fence.map(|_| "a fence: keep only what lies between the fences".to_owned()));
    found.map(|found| format!("; the line holds {found}")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_cannot_be_meant_is_changed() {
        for (pasted, plain) in [
            ("$ mkdir\u{a0}“/my dir”\u{200b}", "mkdir \"/my dir\""),
            ("rename ‘/it’s a’ „/b c“", "rename '/it’s a' \"/b c\""),
            ("mkdir /it’s", "mkdir /it’s"),
            ("mkdir '/a\u{a0}“b”\u{200b}'", "mkdir '/a\u{a0}“b”\u{200b}'"),
            ("mkdir \"/a\\\" ‘b’\"", "mkdir \"/a\\\" ‘b’\""),
        ] {
            assert_eq!(plain_words(pasted), plain);
        }
        let inner = "a = '''\n```\n> b\n```\n'''\n";
        assert_eq!(unwrapped(inner.to_owned()), inner);
        assert_eq!(unwrapped("> a\n>   > b\n>\n".to_owned()), "a\n  > b\n\n");
    }
}
