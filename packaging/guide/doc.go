// Package guide tests the programs in docs/go.md. It builds them in a module of
// their own, which can import only the public packages.
package guide
