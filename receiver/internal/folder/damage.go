package folder

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

// damagedLedger keeps a ledger as it was found, for whoever wants to look.
const damagedLedger = ledgerFile + ".damaged"

// openLedger names what is wrong with the ledger, and mends what it can. hadState
// is whether the folder was in use before.
func (f *Folder) openLedger(hadState bool) (err error) {
	_, statErr := f.root.Stat(ledgerFile)
	if f.ledger, err = openLedger(f.root, f.log); err != nil {
		return err
	}
	l, trouble := f.ledger, ""
	switch {
	case hadState && errors.Is(statErr, fs.ErrNotExist):
		trouble = "it is missing"
	case len(l.damaged) > 0:
		trouble = fmt.Sprintf("%d of its %d records are unreadable", len(l.damaged), l.written)
	case len(l.index) < f.state.Paths:
		trouble = fmt.Sprintf("it had %d files, and now has %d", f.state.Paths, len(l.index))
	case l.torn:
		trouble = "its last record is cut short"
	case !hadState && l.written > 0:
		f.log.Warn("the folder's state is missing, so this receiver has a new ID", "file", f.Path(stateFile))
	}
	if trouble != "" {
		f.log.Warn("the ledger is damaged: files that it has lost count as written by others, and older signed versions of them may be taken",
			"file", f.Path(ledgerFile), "damage", trouble)
	}
	if len(l.damaged) > 0 {
		if err := errors.Join(l.salvage(), f.copyFile(ledgerFile, damagedLedger)); err != nil {
			f.log.Warn("cannot mend the ledger", "error", err)
		} else {
			l.tryCompact()
		}
	}
	l.damaged = nil
	return nil
}

// salvagedTime returns the signing time in a damaged record, if that seems to be
// of this path. Most damage leaves both intact, and a wrong time only refuses a file, by name.
func salvagedTime(b []byte, key pathKey) int64 {
	at := int64(binary.LittleEndian.Uint64(b[48:]))
	if pathKey(b[:16]) != key || at > time.Now().Add(24*time.Hour).UnixNano() {
		return 0
	}
	return at
}

// salvage keeps the signing times of the damaged records.
func (l *ledger) salvage() error {
	records := map[pathKey]record{}
	for key, signedAt := range l.damaged {
		r, err := l.get(key)
		if err != nil {
			return err
		}
		if signedAt > r.signedAt {
			r.signedAt = signedAt
			records[key] = r
		}
	}
	return l.put(records)
}
