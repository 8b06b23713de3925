package testenv

import (
	"errors"
	"testing"

	"example.com/flutecast/internal/postgres"
)

// PostgresServer is a PostgreSQL on loopback that does not wait for the disk. A fault in it fails the test.
type PostgresServer struct {
	*postgres.Server
	t testing.TB
}

// Postgres starts a server that ends with the test, or calls Missing. Subtests should share one.
func Postgres(t testing.TB) *PostgresServer {
	t.Helper()
	server, err := postgres.Start("127.0.0.1", "fsync=off", "shared_buffers=16MB")
	if errors.Is(err, postgres.ErrMissing) {
		Missing(t, err.Error())
	}
	p := &PostgresServer{server, t}
	p.check("", err)
	t.Cleanup(server.Close)
	return p
}

func (p *PostgresServer) check(result string, err error) string {
	if err != nil {
		p.t.Fatal(err)
	}
	return result
}

// NewDatabase returns the URL of another empty database.
func (p *PostgresServer) NewDatabase() string { return p.check(p.Server.NewDatabase()) }

// SQL runs statements as the superuser, in a database given by its name or URL, and returns their output.
func (p *PostgresServer) SQL(database, statements string) string {
	return p.check(p.Server.SQL(database, statements))
}

// Start returns when a server that was stopped takes connections again.
func (p *PostgresServer) Start() { p.check("", p.Restart()) }
