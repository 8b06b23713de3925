package database

import (
	"errors"
	"slices"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"example.com/flutecast/internal/disk"
)

// Full reports whether a statement failed because the disk is full.
func Full(err error) bool { return disk.Full(err) || hasCode(err, codes.SQLITE_FULL) }

// Passing reports whether a statement failed through no fault of its own, and may succeed later.
func Passing(err error) bool {
	return Full(err) || hasCode(err, codes.SQLITE_BUSY, codes.SQLITE_NOMEM, codes.SQLITE_READONLY, codes.SQLITE_IOERR, codes.SQLITE_CANTOPEN)
}

func hasCode(err error, primary ...int) bool {
	failure, ok := errors.AsType[*sqlite.Error](err)
	return ok && slices.Contains(primary, failure.Code()&0xff)
}
