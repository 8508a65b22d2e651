"""The docs, the layout, the installs and the promises to users."""
