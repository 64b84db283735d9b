//! The parts of a report, before they become Markdown or HTML. Only prose is Themis's own. All other
//! text may come from a log or a daemon.

pub enum Block {
    /// With `code` in backquotes.
    Prose(String),
    /// Any further lines of one are a daemon's own output.
    Bullets(Vec<String>),
    Code {
        language: &'static str,
        content: String,
    },
    Table {
        header: &'static [&'static str],
        rows: Vec<Vec<String>>,
    },
}

impl Block {
    pub fn text(content: impl ToString) -> Self {
        Self::Code { language: "text", content: content.to_string() }
    }
}

pub struct Section {
    pub title: &'static str,
    pub blocks: Vec<Block>,
}
