package database

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

const (
	connectTimeout = 2 * time.Second // for each host, unless the URL has a connect_timeout
	// deadAfter is how long a connection may go without a sign of life from the other machine.
	deadAfter = 6 * time.Second
)

// CheckURL reports what is wrong with the form of a PostgreSQL URL. It repeats no secret.
func CheckURL(url string) error {
	_, err := parseURL(url)
	return err
}

func parseURL(url string) (*pgx.ConnConfig, error) {
	const form = "postgres://USER:PASSWORD@HOST:PORT/DATABASE"
	scheme, rest, _ := strings.Cut(url, "://")
	if scheme != "postgres" && scheme != "postgresql" {
		return nil, errors.New("expected a URL of the form " + form)
	}
	// Part of such a password would be taken for the host or the database, and shown.
	if at := strings.LastIndex(rest, "@"); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
		return nil, errors.New("in a user's name or password, write @ as %40, / as %2F, ? as %3F and # as %23")
	}
	config, err := pgx.ParseConfig(url)
	if failure, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		failure.ConnString = ""
		if _, why, _ := strings.Cut(failure.Error(), ": "); !strings.HasPrefix(why, "failed to parse") && why != "invalid port" {
			return nil, errors.New(why) // it is about an option
		}
	}
	if err != nil {
		return nil, errors.New("expected a URL of the form " + form + ", with a number for the port, and %25 for each % in the password")
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	if config.ValidateConnect == nil { // of several hosts, take the primary
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	params := config.RuntimeParams
	params["application_name"] = cmp.Or(params["application_name"], "flutecast")
	params["client_encoding"] = "UTF8"
	params["default_transaction_isolation"] = "read committed" // the fence must see the latest term
	params["idle_in_transaction_session_timeout"] = strconv.FormatInt(defaultTiming.takeAfter.Milliseconds(), 10)
	return config, nil
}

// openPool returns connections that work in one namespace. They are cut when life
// ends, so that nothing goes on waiting for a database that does not answer.
func (c *Cluster) openPool(life context.Context, namespace string, size int) *sql.DB {
	config := c.config.Copy()
	config.RuntimeParams["search_path"] = namespace
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if a, ok := ctx.Value(attemptKey{}).(*attempt); ok {
			if a.only != nil && *a.only != address {
				return nil, errors.New("not tried this time, as another address answered last")
			}
			a.dialled = address
		}
		probes := net.KeepAliveConfig{Enable: true, Idle: deadAfter / 2, Interval: deadAfter / 6, Count: 3}
		conn, err := (&net.Dialer{KeepAliveConfig: probes, Control: boundRetransmission}).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return mortalConn{conn, context.AfterFunc(life, func() { _ = conn.Close() })}, nil
	}
	durable := stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, `SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
		return err
	})
	pool := sql.OpenDB(connector{stdlib.GetConnector(*config, durable), life, &c.answered})
	pool.SetMaxOpenConns(size)
	pool.SetMaxIdleConns(size)
	return pool
}

type mortalConn struct {
	net.Conn
	forget func() bool
}

func (c mortalConn) Close() error {
	c.forget()
	return c.Conn.Close()
}

type connector struct {
	driver.Connector
	life     context.Context //nolint:containedctx // the pool's lifetime
	answered *atomic.Pointer[string]
}

// attempt keeps to the address that answered last, until that fails. Otherwise, after a replica
// has been promoted, every new connection would first wait for the host that is dead.
type attempt struct {
	only    *string
	dialled string
}

type attemptKey struct{}

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	if c.life.Err() != nil {
		return nil, context.Cause(c.life)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	a := &attempt{only: c.answered.Load()}
	conn, err := c.Connector.Connect(context.WithValue(ctx, attemptKey{}, a))
	if err != nil {
		c.answered.Store(nil)
		return nil, connectError{err}
	}
	c.answered.Store(new(a.dialled))
	return session{conn.(*stdlib.Conn)}, nil
}

// connectError shortens pgx's account, which has a line for each attempt.
type connectError struct{ cause error }

func (e connectError) Unwrap() []error { return []error{errAway, e.cause} }

func (e connectError) Error() string {
	if refusal, ok := errors.AsType[*pgconn.PgError](e.cause); ok {
		return "PostgreSQL refuses the connection: " + refusal.Message
	}
	text := cmp.Or(errors.Unwrap(e.cause), e.cause).Error()
	return fmt.Sprintf("%v: %s", errAway, strings.TrimSpace(text[strings.LastIndex(text, "\n")+1:]))
}

// session makes a connection take any string, as SQLite's does, and marks the errors that broke it.
type session struct{ *stdlib.Conn }

func (s session) CheckNamedValue(arg *driver.NamedValue) (err error) {
	arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
	if text, ok := arg.Value.(string); ok {
		arg.Value = escape(text)
	}
	return err
}

func (s session) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	tx, err := s.Conn.BeginTx(ctx, opts)
	if err != nil && ctx.Err() == nil && s.Conn.Conn().IsClosed() {
		return nil, driver.ErrBadConn // nothing has happened, so package sql may try another
	}
	return tx, err
}

func (s session) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	result, err := s.Conn.ExecContext(ctx, query, args)
	return result, s.mark(err)
}

func (s session) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	found, err := s.Conn.QueryContext(ctx, query, args)
	if err != nil {
		return nil, s.mark(err)
	}
	return rows{found, s}, nil
}

// Close loses nothing if it fails, as it does once the term has cut the connection.
func (s session) Close() error {
	_ = s.Conn.Close()
	return nil
}

func (s session) mark(err error) error {
	if err != nil && !errors.Is(err, io.EOF) && s.Conn.Conn().IsClosed() {
		return fmt.Errorf("%w: %w", errAway, err)
	}
	return err
}

type rows struct {
	driver.Rows
	session session
}

func (r rows) Next(values []driver.Value) error {
	if err := r.Rows.Next(values); err != nil {
		return r.session.mark(err)
	}
	for i, value := range values {
		if text, ok := value.(string); ok {
			values[i] = unescape(text)
		}
	}
	return nil
}
