package database

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// Snapshot is a private copy of a data folder's SQLite databases, brought up to date.
// Even to read the originals would change them: SQLite folds its log into the file.
type Snapshot struct {
	Stores []Store
	temp   string
}

// Store is one database of a snapshot.
type Store struct {
	*Schema
	Dir    string // the original's folder of files
	Stored []File // that its records name
	db     *DB
}

// TakeSnapshot reads the data folder dir, which no server may be using.
func TakeSnapshot(ctx context.Context, dir string) (*Snapshot, error) {
	temp, err := os.MkdirTemp("", "flutecast-migrate-")
	if err != nil {
		return nil, err
	}
	s := &Snapshot{temp: temp}
	for _, schema := range schemas {
		if err = s.add(ctx, schema, schema.PathIn(dir)); err != nil {
			break
		}
	}
	if err == nil && len(s.Stores) == 0 {
		err = fmt.Errorf("%s is not a server's data folder: it has no %s", dir, schemas[0].PathIn(""))
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Snapshot) add(ctx context.Context, schema *Schema, path string) error {
	store, private := Store{Schema: schema, Dir: filepath.Join(filepath.Dir(path), schema.Folder)}, filepath.Join(s.temp, schema.Name+".db")
	for _, suffix := range []string{"", "-wal"} {
		if err := copyFile(path+suffix, private+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if info, err := os.Stat(private); err != nil || info.Size() == 0 {
		entries, _ := os.ReadDir(store.Dir) // a store that was never used has no folder
		if slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !e.IsDir() && IsData(e.Name()) }) {
			return fmt.Errorf("database %s %w, but %s holds files that it recorded: restore the database from a copy", path, ErrLost, store.Dir)
		}
		return nil
	}
	var err error
	if store.db, err = Open(ctx, private, schema.Migrations); err != nil {
		return fmt.Errorf("a copy of %s: %w", path, err)
	}
	var verdict string
	if err = store.db.QueryRowContext(ctx, `PRAGMA integrity_check(1)`).Scan(&verdict); err == nil && verdict != "ok" {
		err = fmt.Errorf("it is damaged: %s", verdict)
	}
	if err == nil {
		store.Stored, err = schema.Files(ctx, store.db)
	}
	if s.Stores = append(s.Stores, store); err != nil {
		return fmt.Errorf("database %s: %w", path, err)
	}
	return nil
}

func copyFile(from, to string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Close())
}

// Close removes the copy.
func (s *Snapshot) Close() {
	for _, store := range s.Stores {
		_ = store.db.Close()
	}
	_ = os.RemoveAll(s.temp)
}
