package server

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/shared"
)

// describe lists all in a folder, with its time and content.
func (s site) describe(dir config.Path) map[string]string {
	all := map[string]string{}
	must(s.T, filepath.Walk(string(dir), func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			content, _ := os.ReadFile(path) // a folder has none
			all[path] = fmt.Sprint(info.Mode(), info.ModTime(), sha256.Sum256(content))
		}
		return err
	}))
	return all
}

func (s site) move(cfg config.Config) (shared.Moved, error) {
	s.Helper()
	before := s.describe(cfg.Data)
	moved, err := shared.Move(s.Context(), s.share(cfg), slog.New(slog.DiscardHandler))
	if after := s.describe(cfg.Data); !maps.Equal(before, after) {
		s.Errorf("the folder was\n%v\nand is\n%v", before, after)
	}
	return moved, err
}

func (s site) savedFoldersMove() {
	saved, _ := filepath.Glob("testdata/data-*.zip") // data-2.zip is that of commit 0e17ce2
	if len(saved) == 0 {
		s.Fatal("no saved folder")
	}
	for i, path := range saved {
		s.database, s.storage = s.postgres.NewDatabase(), fmt.Sprint(s.storage, "-", i)
		moved, err := s.move(unpack(s.T, path))
		if must(s.T, err); moved.Files != len(savedFiles) {
			s.Errorf("%s: moved %+v", path, moved)
		}
		f := s.start()
		f.deliversSavedFiles(path)
		f.end()
	}
}

func (s site) failedMoves() {
	const saved = "testdata/data-2.zip"
	refused := func(cfg config.Config, want string) {
		s.Helper()
		if _, err := s.move(cfg); !strings.Contains(fmt.Sprint(err), want) {
			s.Errorf("got %v, want %q", err, want)
		}
	}
	for want, damage := range map[string]struct{ pattern, content string }{
		`"order.txt": `:       {"mcdata/files/*", "for unit 3"},
		`sent.txt": `:         {"bmsc/spool/e*", "SENT before the stop"},
		"is missing or empty": {"bmsc/bmsc.db", ""},
		"not a database":      {"mcdata/mcdata.db", strings.Repeat("notes\n", 100)},
	} {
		cfg := unpack(s.T, saved)
		paths, _ := filepath.Glob(filepath.Join(string(cfg.Data), damage.pattern))
		must(s.T, os.WriteFile(paths[0], []byte(damage.content), 0o600))
		refused(cfg, want)
	}
	refused(config.Config{Data: config.Path(s.TempDir())}, "not a server's data folder")
	if _, err := shared.Move(s.Context(), s.share(start(s.T, "").cfg), nil); !strings.Contains(fmt.Sprint(err), "stop the server first") {
		s.Errorf("a folder in use: %v", err)
	}

	s.start().end() // to have tried a server does no harm
	cfg := unpack(s.T, saved)
	s.postgres.SQL(s.database, `ALTER TABLE flutecast_mcdata.deliveries ADD CONSTRAINT never CHECK (FALSE)`)
	refused(cfg, "flutecast_mcdata.deliveries") // late, when the files and most records have gone
	s.postgres.SQL(s.database, `ALTER TABLE flutecast_mcdata.deliveries DROP CONSTRAINT never`)
	_, err := s.move(cfg)
	must(s.T, err)
	refused(cfg, "already holds a server's state")
}
