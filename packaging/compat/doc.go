// Package compat tests that the released program and today's work together. It
// has only tests, which skip until packaging/compat/install has built the release.
package compat
