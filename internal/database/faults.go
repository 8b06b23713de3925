package database

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"example.com/flutecast/internal/disk"
)

// Full reports whether a statement failed because the disk is full.
func Full(err error) bool { return disk.Full(err) || hasCode(err, codes.SQLITE_FULL) }

// Passing reports whether a statement failed through no fault of its own, and may succeed later.
func Passing(err error) bool {
	return Full(err) || errors.Is(err, ErrDisplaced) ||
		hasCode(err, codes.SQLITE_BUSY, codes.SQLITE_NOMEM, codes.SQLITE_READONLY, codes.SQLITE_IOERR, codes.SQLITE_CANTOPEN)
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
