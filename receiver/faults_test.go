package receiver

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/sender"
)

func at(locations map[string]string) func(*sender.File) {
	return func(f *sender.File) { f.Location = locations[filepath.Base(f.Location)] }
}

func TestOneOfTwoLocationsWithOnePlaceIsRefused(t *testing.T) {
	for _, pair := range [][2]string{{"http://north/map", "http://south/map"}, {"http://h/map?v=1", "http://h/map?v=2"}, {"file:///map", "http://h/map"}, {"file:///map", "file:///map/x"}} {
		for _, overwrite := range []bool{false, true} {
			packets := record(t, noCode, prepared{}, files{"1": []byte("one"), "2": []byte("two")}, at(map[string]string{"1": pair[0], "2": pair[1]}))
			got := packets.replay(t, Config{Dir: t.TempDir(), Overwrite: overwrite})
			got = slices.DeleteFunc(got, func(res Result) bool { return !res.Status.Delivered() })
			if len(got) != 1 || string(must(os.ReadFile(got[0].Path))) != map[string]string{pair[0]: "one", pair[1]: "two"}[got[0].Location] {
				t.Errorf("of %q, these were delivered: %+v", pair, got)
			}
		}
	}
}

func TestTwoLocationsMayShareOneContent(t *testing.T) {
	packets := record(t, noCode, prepared{}, files{"1": text, "2": text}, at(map[string]string{"1": "http://north/map", "2": "http://south/map"}))
	if got := packets.replay(t, Config{Dir: t.TempDir()}); len(got) == 0 || slices.ContainsFunc(got, func(res Result) bool { return !res.Status.Delivered() }) {
		t.Errorf("got %+v", got)
	}
}

// A hard link stands in for a disk that gives one file two names.
func TestNamesThatTheDiskFoldsDoNotReplaceEachOther(t *testing.T) {
	for _, pair := range [][2]string{{"MARK.h", "mark.h"}, {"mark.h", "Mark.h"}, {"caf\u00e9", "cafe\u0301"}} {
		dir, first := t.TempDir(), files{pair[0]: []byte("first")}
		record(t, noCode, prepared{}, first).replay(t, Config{Dir: dir})
		if err := os.Link(filepath.Join(dir, pair[0]), filepath.Join(dir, pair[1])); err != nil && !errors.Is(err, os.ErrExist) {
			t.Skip(err)
		}
		packets := record(t, noCode, prepared{}, files{"1": []byte("first"), "2": []byte("other")}, at(map[string]string{"1": pair[0], "2": pair[1]}))
		packets.replay(t, Config{Dir: dir, Overwrite: true}).expect(t, pair[1], Refused, "does not tell the two names apart")
	}
}

func TestOurFilesAndFoldersChangePlaces(t *testing.T) {
	dir, second := t.TempDir(), files{"a/x": []byte("3"), "a/y": []byte("4"), "b": []byte("5"), "c": []byte("6")}
	record(t, noCode, prepared{}, files{"a": []byte("1"), "b/deep/x": []byte("2"), "c/ours": []byte("2")}).replay(t, Config{Dir: dir})
	files{"c/theirs": []byte("mine")}.write(t, dir)
	record(t, noCode, prepared{}, second).replay(t, Config{Dir: dir}).expect(t, "c", Refused, "a folder has that name")
	files{"a/x": []byte("3"), "a/y": []byte("4"), "b": []byte("5"), "c/ours": []byte("2"), "c/theirs": []byte("mine")}.expectIn(t, dir)
}

func TestARefusedFileComesOnceItsPlaceIsFree(t *testing.T) {
	for _, theirs := range []string{"same", "another size"} {
		dir, content := files{"a": []byte(theirs)}.write(t, t.TempDir()), files{"a": []byte("ours")}
		round := record(t, noCode, prepared{}, content)
		var r *Receiver
		moveOnceRefused := func() bool {
			for r.store.Pending() > 0 {
				r.loop.Yield()
			}
			if r.results.undelivered > 0 && r.results.delivered == 0 && r.intake.live == 0 {
				os.Remove(filepath.Join(dir, "a"))
			}
			return false
		}
		packets := slices.Concat(round, make(recording, 2*firstPause/time.Millisecond), round)
		got := packets.replay(t, Config{Dir: dir, Drop: moveOnceRefused}, func(made *Receiver) { r = made })
		got[:1].expect(t, "a", Refused, "--overwrite")
		content.expectIn(t, dir)
	}
}

func TestChangedWorkIsNeverPublished(t *testing.T) {
	content := files{"a": randomBytes(1, 3<<20)}
	packets := record(t, noCode, prepared{}, content)
	for name, harm := range map[string]func(path string) error{
		"emptied": func(path string) error { return os.Truncate(path, 0) },
		"removed": os.Remove,
		"hollowed": func(path string) error {
			size := must(os.Stat(path)).Size()
			return errors.Join(os.Truncate(path, 0), os.Truncate(path, size), os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
		},
		"written to": func(path string) error {
			f := must(os.OpenFile(path, os.O_WRONLY, 0))
			_, err := f.WriteString("other bytes")
			return errors.Join(err, f.Close(), os.Chtimes(path, time.Time{}, time.Now())) // as on a clock with no grain
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir, harmed := t.TempDir(), false
			harmOnce := func() bool {
				if work := must(filepath.Glob(filepath.Join(dir, ".flutecast", "work", "*.data"))); !harmed && len(work) > 0 {
					if harmed = true; harm(work[0]) != nil {
						t.Error("the work could not be changed")
					}
				}
				return false
			}
			if got := packets.replay(t, Config{Dir: dir, Drop: harmOnce}); !harmed || got[0].Status.Delivered() {
				t.Errorf("got %+v", got)
			}
			files{}.expectIn(t, dir)
			packets.replay(t, Config{Dir: dir})
			content.expectIn(t, dir)
		})
	}
}

func TestADamagedLedgerIsNamed(t *testing.T) {
	k := newKeys(t)
	older, newer := k.signed(t, files{"a": []byte("one")}), k.signed(t, files{"a": []byte("two")})
	for name, c := range map[string]struct {
		harm    func([]byte) []byte
		refuses bool
	}{
		"a bit of the version": {func(b []byte) []byte { b[20] ^= 1; return b }, true},
		"a bit of the path":    {func(b []byte) []byte { b[0] ^= 1; return b }, false},
		"cut short":            {func(b []byte) []byte { return b[:40] }, false},
		"emptied":              {func([]byte) []byte { return []byte{} }, false},
		"removed":              {func([]byte) []byte { return nil }, false},
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			cfg := Config{Dir: t.TempDir(), Trust: k.trust, Logger: slog.New(slog.NewTextHandler(&log, nil))}
			newer.replay(t, cfg)
			if older.replay(t, cfg); log.Len() > 0 {
				t.Errorf("a sound ledger gave %s", &log)
			}
			ledger := filepath.Join(cfg.Dir, ".flutecast", "ledger")
			b := c.harm(must(os.ReadFile(ledger)))
			if err := errors.Join(os.Remove(ledger), os.Remove(filepath.Join(cfg.Dir, "a"))); err != nil {
				t.Fatal(err)
			}
			if b != nil {
				files{".flutecast/ledger": b}.write(t, cfg.Dir)
			}
			if got := older.replay(t, cfg); c.refuses {
				got.expect(t, "a", Refused, "older")
				older.replay(t, cfg).expect(t, "a", Refused, "older")
			}
			if !strings.Contains(log.String(), "the ledger is damaged") {
				t.Errorf("the log has %q", &log)
			}
		})
	}
}

func TestRunEndsWhenItsFolderIsGone(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(dir string) error{
		"made anew": func(dir string) error { return errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o777)) },
		"moved":     func(dir string) error { return os.Rename(dir, dir+".old") },
		"no work":   func(dir string) error { return os.RemoveAll(filepath.Join(dir, ".flutecast", "work")) },
	} {
		dir := filepath.Join(t.TempDir(), "out")
		r := must(New(Config{Dir: dir}))
		if err := errors.Join(r.Err(), harm(dir)); err != nil {
			t.Fatal(err)
		}
		if r.Err() == nil {
			t.Errorf("%s: it is still healthy", name)
		}
		if err := r.Run(t.Context()); err == nil || !strings.Contains(err.Error(), "removed, moved or replaced") {
			t.Errorf("%s: Run gave %v", name, err)
		}
		r.Close()
	}
}

func TestAStepOfTheClockVoidsNoDescription(t *testing.T) {
	content, dir := files{"a": text}, t.TempDir()
	packets := record(t, noCode, prepared{}, content)
	var got results
	r := must(New(Config{Dir: dir, OnFile: func(res Result) { got = append(got, res) }}))
	defer r.Close()
	r.sessions.subscriptions = []*subscription{{Session: Session{AnyTSI: true}}}
	r.loop.Enter()
	now := time.Now()
	for i, d := range packets {
		if i == len(packets)/2 {
			now = now.Add(48 * time.Hour)
			r.sessions.machine.StepClock(48 * time.Hour)
			r.sessions.machine.Expire(now)
			if r.intake.sweep(); r.intake.live != 1 {
				t.Error("the file was let go")
			}
		}
		r.sessions.push(testSource, testGroup, d, now)
	}
	r.loop.Leave()
	r.shutDown()
	content.expectIn(t, dir)
}
