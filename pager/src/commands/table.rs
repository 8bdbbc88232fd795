//! Tables for the terminal.

use comfy_table::{CellAlignment, Table, presets};

/// The first column holds names, and the others figures.
pub fn lay_out(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        let (gap, alignment) = match index {
            0 => (0, CellAlignment::Left),
            _ => (2, CellAlignment::Right),
        };
        column.set_padding((gap, 0)).set_cell_alignment(alignment);
    }
    format!("{table}\n")
}
