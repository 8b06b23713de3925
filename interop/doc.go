// Package interop tests Flutecast against implementations that others wrote.
// It has only tests. Those that need a peer skip until interop/install has run.
package interop
