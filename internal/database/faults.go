package database

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"example.com/flutecast/internal/disk"
)

// errAway marks the errors of a connection to PostgreSQL that broke or was never made.
var errAway = errors.New("PostgreSQL cannot be reached")

// passingStates are classes and codes of PostgreSQL's manual, appendix A.
var passingStates = []string{
	"08",    // connection exception
	"25006", // read-only transaction
	"25P03", // idle in a transaction for too long
	"40",    // deadlock, or failure to serialize
	"53",    // insufficient resources
	"55P03", // lock not available
	"57",    // operator intervention
	"58",    // system error
}

// Full reports whether a statement failed because this machine's disk is full.
func Full(err error) bool { return disk.Full(err) || hasCode(err, codes.SQLITE_FULL) }

// Passing reports whether a statement failed through no fault of its own, and may succeed later.
func Passing(err error) bool {
	return Full(err) || errors.Is(err, ErrDisplaced) || errors.Is(err, ErrDeposed) || errors.Is(err, errAway) || errors.Is(err, driver.ErrBadConn) ||
		hasState(err, passingStates...) ||
		hasCode(err, codes.SQLITE_BUSY, codes.SQLITE_NOMEM, codes.SQLITE_READONLY, codes.SQLITE_IOERR, codes.SQLITE_CANTOPEN)
}

// ErrConcealed stands for a database's fault before a client.
var ErrConcealed = errors.New("the server cannot use its database at present")

// Conceal returns what a client may read of err. A database's own errors name
// its addresses, files and tables, so those are for the log alone.
func Conceal(err error) error {
	_, ofPostgres := errors.AsType[*pgconn.PgError](err)
	_, ofSQLite := errors.AsType[*sqlite.Error](err)
	switch {
	case hasCode(err, codes.SQLITE_FULL):
		return disk.ErrFull
	case ofPostgres, ofSQLite, Passing(err) && !Full(err):
		return ErrConcealed
	}
	return err
}

// openError names a full disk, for which SQLite may have only "disk I/O error".
func openError(path string, err error) error {
	if hasCode(err, codes.SQLITE_IOERR, codes.SQLITE_CANTOPEN) {
		if cause := disk.Probe(filepath.Dir(path)); disk.Full(cause) {
			err = fmt.Errorf("%w: %w", disk.ErrFull, err)
		}
	}
	return fmt.Errorf("database %s: %w", path, err)
}

func hasCode(err error, primary ...int) bool {
	failure, ok := errors.AsType[*sqlite.Error](err)
	return ok && slices.Contains(primary, failure.Code()&0xff)
}

func hasState(err error, prefixes ...string) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(failure.Code, prefix) })
}
