// Package buckettest runs a server's storage tests on both of its back ends.
package buckettest

import (
	"context"
	"slices"
	"testing"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/database/databasetest"
	"example.com/flutecast/internal/moto"
	"example.com/flutecast/internal/testenv"
)

// BackEnd is a PostgreSQL and an S3 server, or with its zero value SQLite and a folder.
type BackEnd struct {
	postgres *testenv.PostgresServer
	s3       *testenv.S3Server
}

// Start starts the two servers, or calls testenv.Missing.
func Start(t *testing.T) BackEnd { return BackEnd{testenv.Postgres(t), testenv.S3(t)} }

// Suite is tests by name.
type Suite map[string]func(*testing.T, BackEnd)

// Run runs the tests of both on each back end, and those of shared on the bucket alone.
func Run(t *testing.T, both, shared Suite) {
	run := func(t *testing.T, on BackEnd, suite Suite) {
		for name, test := range suite {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, on)
			})
		}
	}
	t.Run("Folder", func(t *testing.T) { run(t, BackEnd{}, both) })
	t.Run("Bucket", func(t *testing.T) {
		on := Start(t)
		run(t, on, both)
		run(t, on, shared)
	})
}

// Site is one test's database and prefix. It is nil with SQLite and a folder.
type Site struct {
	*testenv.S3Server
	t        *testing.T
	postgres *testenv.PostgresServer
	database string
	end      []func() // of the term
}

// Site returns an empty one.
func (on BackEnd) Site(t *testing.T) *Site {
	if on.s3 == nil {
		return nil
	}
	return &Site{S3Server: on.s3.Another(t), t: t, postgres: on.postgres, database: on.postgres.NewDatabase()}
}

// Begin starts a term, and returns the context to open a server with. s may be nil.
func (s *Site) Begin(ctx context.Context) context.Context {
	if s == nil {
		return ctx
	}
	b, err := bucket.Open(bucket.Config{URL: s.URL, Endpoint: s.Endpoint, Region: "us-east-1", AccessKey: moto.AccessKey, SecretKey: moto.SecretKey})
	if err != nil {
		s.t.Fatal(err)
	}
	term := database.TermOf(databasetest.TermAt(untilEnd{s.t, s}, s.database, s.URL))
	return bucket.With(database.WithTerm(ctx, term), b)
}

// Secret is in the errors that Break causes.
const Secret = "db.internal:5432"

// Break has the database refuse new rows in a table, such as flutecast_bmsc.files.
func (s *Site) Break(table string) {
	s.postgres.SQL(s.database, `CREATE FUNCTION public.refuse() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE '`+Secret+`' USING ERRCODE = '58030'; END$$;
		CREATE TRIGGER refuse BEFORE INSERT ON `+table+` FOR EACH ROW EXECUTE FUNCTION public.refuse()`)
}

// Mend undoes Break.
func (s *Site) Mend() { s.postgres.SQL(s.database, `DROP FUNCTION public.refuse CASCADE`) }

// untilEnd puts cleanups off until End, so that the term outlasts its server.
type untilEnd struct {
	*testing.T
	site *Site
}

func (u untilEnd) Cleanup(f func()) { u.site.end = append(u.site.end, f) }

// End gives the term up. s may be nil.
func (s *Site) End() {
	if s == nil {
		return
	}
	for _, f := range slices.Backward(s.end) {
		f()
	}
	s.end = nil
}
