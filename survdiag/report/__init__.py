"""What people read: HTML, plots, the workbook, Markdown and terminal tables."""
