"""Every use of another package's private or version-dependent interface, a module a package."""
