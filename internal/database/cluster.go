package database

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	clusterFormat = 1
	// Advisory locks, under a first key that spells "flut".
	lockClass = "1718383988"
	setupLock = lockClass + ", 1"
	writeLock = lockClass + ", 2"
)

// The lease is a table apart, since it changes several times a second. These statements
// go as one message, so a client that stops cannot keep the lock.
const setup = `SELECT pg_advisory_xact_lock(` + setupLock + `);
CREATE SCHEMA IF NOT EXISTS flutecast;
CREATE TABLE IF NOT EXISTS flutecast.cluster (
	single BOOLEAN PRIMARY KEY DEFAULT TRUE CHECK (single), format INTEGER NOT NULL, id TEXT NOT NULL, storage TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS flutecast.lease (
	single BOOLEAN PRIMARY KEY DEFAULT TRUE CHECK (single), term BIGINT NOT NULL, holder TEXT NOT NULL, beat BIGINT NOT NULL,
	offer TEXT NOT NULL);
INSERT INTO flutecast.lease VALUES (TRUE, 0, '', 0, '') ON CONFLICT DO NOTHING`

// Cluster is one server's link to the PostgreSQL database that it shares with others.
type Cluster struct {
	config   *pgx.ConnConfig
	pool     *sql.DB // for the lease alone, so that no store can hold it up
	cut      context.CancelFunc
	timing   timing
	holder   string                 // this process, in the lease
	answered atomic.Pointer[string] // the address of the latest connection

	storage, id string
	used        bool
	seen        sighting
	verified    time.Time
	offered     bool // as the last Campaign found
}

// Connect reaches the database at url, and writes nothing. It refuses one that a newer
// release has written, or that goes with other storage. Its errors hold no secret.
func Connect(ctx context.Context, url, storage string) (*Cluster, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, fmt.Errorf("database: %w", err)
	}
	host, _ := os.Hostname() // it only tells an operator who is active
	life, cut := context.WithCancel(context.Background())
	c := &Cluster{
		config: config, cut: cut, timing: defaultTiming,
		holder: fmt.Sprintf("%s %d %s", host, os.Getpid(), rand.Text()), storage: storage,
	}
	c.pool = c.openPool(life, "flutecast", 2)
	if err := c.inspect(ctx); err != nil {
		c.Close()
		return nil, c.named(err)
	}
	return c, nil
}

// String names the database, without a secret.
func (c *Cluster) String() string {
	return fmt.Sprintf("%q at %s", cmp.Or(c.config.Database, c.config.User), net.JoinHostPort(c.config.Host, strconv.Itoa(int(c.config.Port))))
}

func (c *Cluster) named(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("database %v: %w", c, err)
}

// ID tells this database, and copies of it, from all others. It is empty until some server has joined.
func (c *Cluster) ID() string { return c.id }

// Used reports whether any server has been active on the database.
func (c *Cluster) Used() bool { return c.used }

// Close ends the link. A term that is still running lapses.
func (c *Cluster) Close() {
	_ = c.pool.Close()
	c.cut()
}

// patience is how long one exchange may take, with an attempt at each host before it.
func (c *Cluster) patience() time.Duration {
	return c.config.ConnectTimeout * time.Duration(1+len(c.config.Fallbacks))
}

func (c *Cluster) inspect(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.patience()+deadAfter)
	defer cancel()
	var encoding string
	var joined, mayCreate bool
	err := c.pool.QueryRowContext(ctx, `SELECT current_setting('server_encoding'), to_regclass('flutecast.cluster') IS NOT NULL,
		has_database_privilege(current_database(), 'CREATE')`).Scan(&encoding, &joined, &mayCreate)
	switch {
	case err != nil:
		return err
	case encoding != "UTF8" && encoding != "SQL_ASCII":
		return fmt.Errorf("its encoding is %s, which cannot hold every name; create it with the encoding UTF8", encoding)
	case !mayCreate:
		return fmt.Errorf("the user %q may not create schemas in it; make that user its owner, or grant CREATE", c.config.User)
	case !joined:
		return nil
	}
	if err := c.verify(ctx); !errors.Is(err, sql.ErrNoRows) { // or else another server is joining at this moment
		return err
	}
	return nil
}

// verify fails if the database is not, or is no longer, one that this server can work on.
func (c *Cluster) verify(ctx context.Context) error {
	var format int
	if err := c.pool.QueryRowContext(ctx, `SELECT format FROM cluster`).Scan(&format); err != nil {
		return err
	}
	if err := checkVersion(format, clusterFormat); err != nil {
		return err
	}
	var id, storage string
	switch err := c.pool.QueryRowContext(ctx, `SELECT id, storage, term > 0 FROM cluster, lease`).Scan(&id, &storage, &c.used); {
	case err != nil:
		return err
	case storage != c.storage:
		return fmt.Errorf("it belongs to the storage %s, not to %s", storage, c.storage)
	case c.id == "":
		c.id = id
	case id != c.id:
		return errors.New("it is not the database that this server started with")
	}
	for _, s := range schemas {
		var version int
		err := c.pool.QueryRowContext(ctx, `SELECT COALESCE(MAX(version), 0) FROM `+s.namespace()+`.schema_migrations`).Scan(&version)
		if err != nil && !hasState(err, "42P01", "3F000") { // no such table or schema yet
			return err
		}
		if err := checkVersion(version, len(s.Migrations)); err != nil {
			return err
		}
	}
	return nil
}

func (s *Schema) namespace() string { return "flutecast_" + s.Name }

// Join prepares a database that no server has used, and ties it to the storage for good.
func (c *Cluster) Join(ctx context.Context) error {
	if c.id != "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.patience()+deadAfter)
	defer cancel()
	_, err := c.pool.ExecContext(ctx, setup)
	if err == nil {
		_, err = c.pool.ExecContext(ctx, `INSERT INTO cluster VALUES (TRUE, $1, $2, $3) ON CONFLICT DO NOTHING`, clusterFormat, rand.Text(), c.storage)
	}
	if err == nil {
		err = c.inspect(ctx) // another may have been first
	}
	return c.named(err)
}

// Persist lets this process's terms outlast a long silence of the database. It is for one that
// sends and deletes nothing, so that the fence on its commits is enough. Call it before Campaign.
func (c *Cluster) Persist() { c.timing.hold = time.Minute }

// Lengthen makes the lease last so long, for a test that must not lose it on a busy machine. Call it before Campaign.
func (c *Cluster) Lengthen(lease time.Duration) { c.timing.hold, c.timing.takeAfter = lease, 2*lease }
