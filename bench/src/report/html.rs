//! A page as HTML. Every piece of text passes through [`escape`].

use super::{Block, Page, Table};
use crate::Result;
use crate::folder::CSV;

const STYLE: &str = include_str!("style.css");
/// The page runs no script and fetches nothing, and tells the browser so.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub(super) fn render(page: &Page) -> Result<String> {
    let [title, finding, command, origin] =
        [&page.title, &page.finding, &page.command, &page.origin].map(|text| escape(text));
    let body: String = page.blocks.iter().map(block).collect::<Result<_>>()?;
    let csv = page.data.csv();
    let (link, csv) = (percent_encode(&csv), escape(&csv));
    Ok(format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{title}</title>
<style>
{STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<p class="finding">{finding}</p>
{body}<h2>Reproduce it</h2>
<pre class="command">{command}</pre>
<p>Measured by {origin}.</p>
<h2>Data</h2>
<p><a download="{CSV}" href="data:text/csv;charset=utf-8,{link}">Save the data as CSV</a></p>
<details><summary>Show the CSV</summary><pre>{csv}</pre></details>
</body>
</html>
"#
    ))
}

fn block(block: &Block) -> Result<String> {
    Ok(match block {
        Block::Heading(text) => format!("<h2>{}</h2>\n", escape(text)),
        Block::Text(text) => format!("<p>{}</p>\n", escape(text)),
        Block::Warning(text) => format!("<p class=\"warning\">{}</p>\n", escape(text)),
        Block::Table(rows) | Block::KeyTable(rows) if rows.rows.is_empty() => String::new(),
        Block::Table(rows) | Block::KeyTable(rows) => table(&rows.trimmed()),
        Block::Figures(figures) => {
            let mut html = String::from("<div class=\"figures\">\n");
            for figure in figures {
                let (name, title, svg) = (&figure.name, escape(&figure.title), figure.svg()?);
                html += &format!(
                    "<figure id=\"{name}\" role=\"img\" aria-label=\"{title}\">{svg}</figure>\n"
                );
            }
            html + "</div>\n"
        }
    })
}

/// The name and the SVG of each plot in a rendered page.
pub(super) fn plots(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("<figure id=\"").skip(1).filter_map(|figure| {
        let (name, rest) = figure.split_once('"')?;
        Some((name, rest.split_once('>')?.1.split_once("</figure>")?.0))
    })
}

fn table(table: &Table) -> String {
    let class = |column| if table.is_numeric(column) { " class=\"number\"" } else { "" };
    let classes: Vec<_> = (0..table.headings.len()).map(class).collect();
    let row = |tag: &str, cells: &[String]| {
        let cell = |(cell, class): (&String, _)| format!("<{tag}{class}>{}</{tag}>", escape(cell));
        format!("<tr>{}</tr>\n", cells.iter().zip(&classes).map(cell).collect::<String>())
    };
    let rows: String = table.rows.iter().map(|cells| row("td", cells)).collect();
    format!("<div class=\"table\"><table>\n{}{rows}</table></div>\n", row("th", &table.headings))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn percent_encode(text: &str) -> String {
    let encode = |byte: u8| match byte {
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b',' | b'.' | b'-' | b'_' => {
            char::from(byte).into()
        }
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}
