// Package databasetest runs the tests of a store on both of its back ends.
package databasetest

import (
	"context"
	"testing"
	"time"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/testenv"
)

// Suite is tests by name. Each must open its store with the context that it is given.
type Suite map[string]func(t *testing.T, ctx context.Context)

// Run runs each test on SQLite, and on a database of its own in PostgreSQL.
func (s Suite) Run(t *testing.T) {
	t.Run("SQLite", func(t *testing.T) {
		for name, test := range s {
			t.Run(name, func(t *testing.T) { test(t, t.Context()) })
		}
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		server := testenv.Postgres(t)
		for name, test := range s {
			t.Run(name, func(t *testing.T) { test(t, TermAt(t, server.NewDatabase(), "s3://test")) })
		}
	})
}

// Term returns a context with the first term on a new database.
func Term(t testing.TB) context.Context {
	t.Helper()
	return TermAt(t, testenv.Postgres(t).URL, "s3://test")
}

// TermAt returns a context with a term on the database at url, in which no other may be running.
func TermAt(t testing.TB, url, storage string) context.Context {
	t.Helper()
	cluster, err := database.Connect(t.Context(), url, storage)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	cluster.Lengthen(time.Minute)
	if err := cluster.Join(t.Context()); err != nil {
		t.Fatal(err)
	}
	term, err := cluster.Campaign(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(term.Resign)
	return database.WithTerm(t.Context(), term)
}
