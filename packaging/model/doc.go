// Package model holds the model test: seeded stories of whole deliveries through
// the real sender, BM-SC and receiver, with faults. See docs/contributing.md.
package model
