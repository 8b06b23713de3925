package database

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/flutecast/internal/testenv"
)

var notes = Define(Schema{
	Name: "notes", Folder: "files", Bookkeeping: []string{"counter"},
	Migrations: []string{
		`CREATE TABLE counter (n BIGINT); INSERT INTO counter VALUES (0); CREATE TABLE shelves (name TEXT PRIMARY KEY)`,
		`CREATE TABLE notes (id BIGINT PRIMARY KEY, shelf TEXT REFERENCES shelves, body TEXT)`,
	},
	Files: func(context.Context, *DB) ([]File, error) { return nil, nil },
})

// With these, what a test sees does not depend on how fast it runs.
var (
	// unaware is a server that does not notice anything by itself, as if it were paused.
	unaware = timing{beat: time.Hour, hold: time.Hour, takeAfter: time.Hour}
	// eager is a standby whose wait is over.
	eager = timing{beat: time.Hour, hold: time.Hour}
)

type site struct {
	*testing.T
	server *testenv.PostgresServer
	url    string
}

func TestPostgreSQL(t *testing.T) {
	server := testenv.Postgres(t)
	for name, test := range map[string]func(site){
		"one of many wins":                          site.oneOfManyWins,
		"a standby waits while there are beats":     site.standbyWaits,
		"a paused server commits nothing more":      site.pausedServer,
		"a server that is cut off stops by itself":  site.cutOff,
		"a commit in doubt ends the term":           site.commitInDoubt,
		"a broken connection passes":                site.brokenConnection,
		"a database that is set back ends a term":   site.setBack,
		"bad input is named":                        site.badInput,
		"an import is whole or nothing":             site.imports,
		"of several hosts it keeps to the live one": site.severalHosts,
	} {
		t.Run(name, func(t *testing.T) { test(site{t, server, server.NewDatabase()}) })
	}
}

func (s site) ok(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s site) sql(statements string) string { return s.server.SQL(s.url, statements) }

func (s site) join(timing timing) *Cluster {
	s.Helper()
	c, err := Connect(s.Context(), s.url, "s3://b")
	s.ok(err)
	s.Cleanup(c.Close)
	c.timing = timing
	s.ok(c.Join(s.Context()))
	return c
}

func (s site) lead(c *Cluster) (*Term, *DB) {
	s.Helper()
	term, err := c.Campaign(s.Context())
	s.ok(err)
	s.Cleanup(term.Resign)
	db, err := notes.Open(WithTerm(s.Context(), term), "")
	s.ok(err)
	s.Cleanup(func() { db.Close() })
	return term, db
}

func (s site) viaRelay() (site, *testenv.Relay) {
	relay := testenv.NewRelay(s, s.server.Address)
	s.url = strings.Replace(s.url, s.server.Address, relay.Address, 1)
	return s, relay
}

func raise(tx *sql.Tx) error {
	_, err := tx.Exec(`UPDATE counter SET n = n + 1`)
	return err
}

func (s site) count(want string) {
	s.Helper()
	if got := s.sql(`SELECT n FROM flutecast_notes.counter`); got != want {
		s.Errorf("%s commits took effect, want %s", got, want)
	}
}

func (s site) oneOfManyWins() {
	var group errgroup.Group
	clusters, terms := make([]*Cluster, 6), make(chan *Term, 6)
	for i := range clusters {
		group.Go(func() (err error) {
			if clusters[i], err = Connect(s.Context(), s.url, "s3://b"); err != nil {
				return err
			}
			c := clusters[i]
			s.Cleanup(c.Close)
			if c.timing, err = unaware, c.Join(s.Context()); err != nil {
				return err
			}
			term, err := c.Campaign(s.Context())
			if err == nil {
				terms <- term
			} else if !errors.Is(err, ErrStandby) {
				return err
			}
			return nil
		})
	}
	if s.ok(group.Wait()); len(terms) != 1 || clusters[0].ID() == "" || clusters[0].ID() != clusters[5].ID() {
		s.Fatalf("%d are active, and the IDs are %q and %q", len(terms), clusters[0].ID(), clusters[5].ID())
	}
	(<-terms).Resign()
	if next, _ := s.lead(s.join(unaware)); next.Number() != 2 {
		s.Errorf("after a handover comes term %d", next.Number())
	}
}

func (s site) standbyWaits() {
	term, _ := s.lead(s.join(unaware))
	standby := s.join(unaware)
	campaign := func() error {
		standby.seen.since = time.Now().Add(-2 * time.Hour) // it has watched long enough
		next, err := standby.Campaign(s.Context())
		next.Resign()
		return err
	}
	for range 2 {
		s.sql(`UPDATE flutecast.lease SET beat = beat + 1`)
		if err := campaign(); !errors.Is(err, ErrStandby) {
			s.Fatalf("just after a beat of term %d: %v", term.Number(), err)
		}
	}
	s.ok(campaign())
}

func (s site) pausedServer() {
	for _, midway := range []bool{false, true} {
		s.url = s.server.NewDatabase()
		old := s.join(unaware)
		old.config.RuntimeParams["idle_in_transaction_session_timeout"] = "0" // so that only its successor can end it
		term, db := s.lead(old)
		takeOver := func() {
			_, next := s.lead(s.join(eager))
			s.ok(next.Transact(s.Context(), raise)) // on the row that the other has locked
		}
		if !midway {
			takeOver()
		}
		err := db.Transact(s.Context(), func(tx *sql.Tx) error {
			s.ok(raise(tx))
			takeOver()
			return nil
		})
		if s.count("1"); !errors.Is(err, ErrDeposed) || !Passing(err) || term.Held() == nil || db.Check() == nil {
			s.Errorf("midway %t: the commit ends in %v, and the term says %v", midway, err, term.Held())
		}
	}
}

func (s site) cutOff() {
	s, relay := s.viaRelay()
	c := s.join(unaware)
	term, db := s.lead(c)
	relay.Silent.Store(true)
	failed := make(chan error, 2)
	go func() { failed <- db.Transact(s.Context(), raise) }()
	go func() { failed <- db.QueryRow(`SELECT n FROM counter`).Scan(new(int)) }()
	term.confirmed.Store(new(time.Now().Add(-time.Hour)))
	if err := term.Held(); !errors.Is(err, errLapsed) {
		s.Fatalf("with no confirmed beat: %v", err)
	}
	for range 2 { // they would wait for ever
		if err := <-failed; !Passing(err) {
			s.Errorf("work in progress ends in %v", err)
		}
	}
	relay.Silent.Store(false)
	if term.confirmed.Store(new(time.Now())); term.Held() == nil {
		s.Error("a late beat has revived the term")
	}
	_, db = s.lead(c) // it need not wait for its own lease
	s.ok(db.Transact(s.Context(), raise))
	s.count("1")
}

func (s site) commitInDoubt() {
	s.url += "?sslmode=disable"
	through, relay := s.viaRelay()
	term, db := through.lead(through.join(unaware))
	relay.LastWord.Store(new(func(sent []byte) bool { return bytes.HasSuffix(sent, []byte("commit\x00")) }))
	if err := db.Transact(s.Context(), raise); !errors.Is(err, ErrDeposed) || term.Held() == nil {
		s.Errorf("the commit ends in %v, and the term says %v", err, term.Held())
	}
}

func (s site) brokenConnection() {
	term, db := s.lead(s.join(unaware))
	hangUp := func() {
		s.sql(`SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'flutecast'`)
	}
	if err := db.Transact(s.Context(), func(tx *sql.Tx) error { hangUp(); return raise(tx) }); !Passing(err) {
		s.Errorf("in a transaction: %v", err)
	}
	s.ok(db.Transact(s.Context(), raise))
	hangUp()
	s.ok(db.Transact(s.Context(), raise))
	s.ok(term.Held())
	s.count("2")
}

func (s site) setBack() {
	term, _ := s.lead(s.join(timing{beat: time.Millisecond, hold: time.Hour}))
	for s.sql(`SELECT beat > 2 FROM flutecast.lease`) != "t" {
		s.ok(term.Held())
	}
	s.sql(`UPDATE flutecast.lease SET beat = 0`)
	if <-term.Done(); !errors.Is(term.Held(), errReplaced) {
		s.Error(term.Held())
	}
}

func (s site) severalHosts() {
	var relays [2]*testenv.Relay
	for i := range relays {
		relays[i] = testenv.NewRelay(s, s.server.Address)
	}
	dead := func([]byte) bool { return true }
	relays[0].LastWord.Store(&dead)
	s.url = strings.Replace(s.url, s.server.Address, relays[0].Address+","+relays[1].Address, 1)
	c := s.join(unaware)
	relays[0].LastWord.Store(new(func(sent []byte) bool {
		if len(sent) > 0 {
			s.Error("the dead host is tried again")
		}
		return true
	}))
	term, _ := s.lead(c)
	term.Resign()

	relays[0].LastWord.Store(nil)
	relays[1].LastWord.Store(&dead)
	for range 5 { // its connections break one by one
		if term, err := c.Campaign(s.Context()); err == nil {
			term.Resign()
			return
		}
	}
	s.Error("it does not find the other host")
}

func (s site) badInput() {
	standby := s.join(eager)
	s.lead(s.join(unaware))
	secret, name := s.server.Password, s.url[strings.LastIndex(s.url, "/")+1:]
	s.sql(`CREATE DATABASE not_ours`)
	s.sql(`CREATE DATABASE latin OWNER flutecast ENCODING LATIN1 TEMPLATE template0`)
	refused := func(url, storage, want string) {
		s.Helper()
		if _, err := Connect(s.Context(), url, storage); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			s.Errorf("got %v, want %q and no password", err, want)
		}
	}
	for _, c := range [][3]string{
		{"postgres:", "mysql:", "postgres://USER:PASSWORD@HOST"},
		{secret, secret + "x", "password authentication failed"},
		{secret, "1/" + secret, "%2F"},
		{secret, "a@" + secret, "%40"},
		{secret, secret + "%zz", "%25"},
		{"@" + s.server.Address, "", "a number for the port"},
		{s.server.Address, "127.0.0.1:1", "connection refused"},
		{name, "absent", `database "absent" does not exist`},
		{name, name + "?sslmode=sometimes&password=" + secret, "sslmode"},
		{name, name + "?pasword=" + secret, `"pasword"`},
		{name, "not_ours", "may not create schemas"},
		{name, "latin", "its encoding is LATIN1"},
	} {
		refused(strings.Replace(s.url, c[0], c[1], 1), "s3://b", c[2])
	}
	refused(s.url, "s3://other", "belongs to the storage s3://b,")
	s.sql(`INSERT INTO flutecast_notes.schema_migrations VALUES (3)`)
	refused(s.url, "s3://b", ErrNewer.Error())
	if _, err := standby.Campaign(s.Context()); !errors.Is(err, ErrNewer) {
		s.Errorf("a standby of the older release: %v", err)
	}
	s.sql(`DELETE FROM flutecast_notes.schema_migrations WHERE version = 3; UPDATE flutecast.cluster SET format = 2`)
	refused(s.url, "s3://b", ErrNewer.Error())
}

func (s site) imports() {
	dir := s.TempDir()
	source := open(s.T, filepath.Join(dir, "notes", "notes.db"), notes.Migrations) // left open, so that its rows are in the log
	_, err := source.Exec(`UPDATE counter SET n = 7; INSERT INTO shelves VALUES ('a');
		WITH RECURSIVE ids(id) AS (SELECT 1 UNION SELECT id + 1 FROM ids LIMIT 1200) INSERT INTO notes SELECT id, 'a', NULL FROM ids;
		INSERT INTO notes VALUES (0, NULL, $1)`, "\x00\xff")
	s.ok(err)
	snapshot, err := TakeSnapshot(s.Context(), dir)
	s.ok(err)
	defer snapshot.Close()
	term, db := s.lead(s.join(unaware))
	s.sql(`CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.body = ''spoilt''; RETURN NEW; END';
		CREATE TRIGGER spoil BEFORE INSERT ON flutecast_notes.notes FOR EACH ROW WHEN (NEW.id = 700) EXECUTE FUNCTION spoil()`)
	if _, err := term.Import(s.Context(), snapshot); !strings.Contains(fmt.Sprint(err), "notes.notes: its copy does not read back") {
		s.Fatalf("with a row that changes on its way: %v", err)
	}
	s.ok(term.CheckEmpty(s.Context()))
	s.sql(`DROP FUNCTION spoil CASCADE`)
	records, err := term.Import(s.Context(), snapshot)
	s.ok(err)
	var body string
	s.ok(db.QueryRow(`SELECT body FROM notes WHERE id = 0`).Scan(&body))
	if s.count("7"); records != 1203 || body != "\x00\xff" || term.CheckEmpty(s.Context()) == nil {
		s.Errorf("%d records, a body of %q, and CheckEmpty says %v", records, body, term.CheckEmpty(s.Context()))
	}
}

func FuzzNoPasswordInAnError(f *testing.F) {
	for _, seed := range []string{"", "@", "/", "1/", "?", "#", "%zz", ":", " ", ",", "[", "\x00", "@h?port="} {
		f.Add(seed, seed)
	}
	f.Fuzz(func(t *testing.T, before, after string) {
		const secret = "hunter2"
		config, err := parseURL("postgres://user:" + before + secret + after + "@127.0.0.1/name")
		if err == nil {
			err = (&Cluster{config: config}).named(errors.New(config.User))
		}
		if strings.Contains(err.Error(), secret) {
			t.Error(err)
		}
	})
}
