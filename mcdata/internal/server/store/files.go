package store

import (
	"context"
	"database/sql"
	"encoding/hex"
	"time"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/mcdata/wire"
)

// File is an entry of the content server's pool. Its Content has no URL.
type File struct {
	ID, Owner string
	wire.Content
}

const selectFiles = `SELECT id, owner, name, type, size, sha256, expires FROM files `

func scanFile(rows *sql.Rows, f *File) error {
	var expires int64
	err := rows.Scan(&f.ID, &f.Owner, &f.Name, &f.Type, &f.Size, &f.SHA256, &expires)
	f.Expires = time.UnixMilli(expires).UTC()
	return err
}

// File returns nil for an unknown ID.
func (r Reader) File(id string) (*File, error) {
	return first(list(r, scanFile, selectFiles+`WHERE id = $1`, id))
}

// Files lists the whole pool.
func (r Reader) Files() ([]File, error) { return list(r, scanFile, selectFiles) }

func storedFiles(_ context.Context, db *database.DB) ([]database.File, error) {
	return list(Reader{db}, func(rows *sql.Rows, stored *database.File) error {
		var f File
		if err := scanFile(rows, &f); err != nil {
			return err
		}
		digest, err := hex.DecodeString(f.SHA256)
		*stored = database.File{Name: f.ID, Known: f.Name, Size: f.Size, SHA256: digest}
		return err
	}, selectFiles)
}

// ExpiredFiles lists the files whose time is up.
func (r Reader) ExpiredFiles(now time.Time) ([]File, error) {
	return list(r, scanFile, selectFiles+`WHERE expires <= $1`, now.UnixMilli())
}

// Offers lists the latest requests that have offered the file to user.
func (r Reader) Offers(file, user string) ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE file_id = $1 AND EXISTS
		(SELECT 1 FROM deliveries d WHERE d.transaction_id = id AND d.user_id = $2 AND d.seq > 0)
		ORDER BY seq DESC LIMIT 8`, file, user)
}

// AddFile records a file that is on disk.
func (tx *Tx) AddFile(f *File) error {
	return tx.exec(`INSERT INTO files VALUES ($1, $2, $3, $4, $5, $6, $7)`,
		f.ID, f.Owner, f.Name, f.Type, f.Size, f.SHA256, f.Expires.UnixMilli())
}

// DeleteFile forgets a file, and lets the requests that offer it expire.
func (tx *Tx) DeleteFile(id string) error {
	if err := tx.exec(`UPDATE transactions SET expires = 0 WHERE file_id = $1 AND expires IS NOT NULL`, id); err != nil {
		return err
	}
	return tx.exec(`DELETE FROM files WHERE id = $1`, id)
}
