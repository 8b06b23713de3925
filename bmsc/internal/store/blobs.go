package store

import (
	"context"
	"database/sql"

	"example.com/flutecast/internal/database"
)

// Blobs returns the stored files that records name, once all that is queued has been committed.
func (s *Store) Blobs(ctx context.Context) (map[string]bool, error) {
	if err := s.Flush(); err != nil {
		return nil, err
	}
	files, err := storedFiles(ctx, s.db)
	names := map[string]bool{}
	for _, f := range files {
		names[f.Name] = true
	}
	return names, err
}

func storedFiles(ctx context.Context, db *database.DB) (files []database.File, err error) {
	err = each(ctx, db, stmt(`SELECT document FROM files`), func(rows *sql.Rows) error {
		var r File
		err := rows.Scan(jsonColumn{&r})
		if r.Blob != "" {
			files = append(files, database.File{Name: r.Blob, Known: r.Location, Size: r.Size, MD5: r.MD5, SHA256: r.SHA256})
		}
		return err
	})
	return files, err
}
