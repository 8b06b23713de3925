package folder

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

func open(t testing.TB, dir string) *Folder {
	t.Helper()
	f, err := Open(Config{Dir: dir})
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func publish(t testing.TB, f *Folder, content string) {
	t.Helper()
	file, temp, err := f.CreateTemp()
	if err != nil {
		t.Fatal(err)
	}
	it := &Item{Path: "dir/a", Temp: temp, Version: Version{content[0]}, Admit: func(Standing) error { return nil }}
	if _, it.Err = file.WriteString(content); it.Err == nil {
		it.Info, it.Err = file.Stat()
	}
	file.Close()
	if f.Publish([]*Item{it}); it.Err != nil {
		t.Fatal(it.Err)
	}
}

func TestCrashBeforeTheRename(t *testing.T) {
	dir := t.TempDir()
	f := open(t, dir)
	publish(t, f, "1")
	path := filepath.Join(dir, "dir", "a")
	if err := os.Rename(path, path+".old"); err != nil {
		t.Fatal(err)
	}
	if err := os.Link(path+".old", path); err != nil {
		t.Skip(err)
	}
	publish(t, f, "22")
	f.Close()
	if err := os.Rename(path+".old", path); err != nil {
		t.Fatal(err)
	}
	f = open(t, dir)
	defer f.Close()
	if s, err := f.Inspect("dir/a"); err != nil || !s.Ours || s.Holds(Version{'2'}) {
		t.Errorf("the old file stands as %+v, %v", s, err)
	}
}

func TestLedgerIsCompacted(t *testing.T) {
	dir := t.TempDir()
	f := open(t, dir)
	publish(t, f, "1")
	f.ledger.written += 2000 // as if it had been published that often
	publish(t, f, "2")
	f.Close()
	f = open(t, dir)
	defer f.Close()
	if s, _ := f.Inspect("dir/a"); f.ledger.written != 2 || !s.Holds(Version{'2'}) {
		t.Errorf("%d records; the file stands as %+v", f.ledger.written, s)
	}
}

func TestRecordsWithOneHashStayApart(t *testing.T) {
	const paths = 520
	dir := t.TempDir()
	f := open(t, dir)
	key := func(i int) pathKey { return pathKey{0: byte(i % 3), 1: byte(i % 50), 14: byte(i >> 8), 15: byte(i)} }
	check := func(round int) {
		t.Helper()
		for i := range paths {
			if r, err := f.ledger.get(key(i)); err != nil || r.stamp != uint64(i) || r.signedAt != int64(round) {
				t.Fatalf("round %d, path %d: %+v, %v", round, i, r, err)
			}
		}
	}
	for round := range 5 {
		records := map[pathKey]record{}
		for i := range paths {
			records[key(i)] = record{stamp: uint64(i), signedAt: int64(round)}
		}
		if err := f.ledger.put(records); err != nil {
			t.Fatal(err)
		}
		check(round)
	}
	f.Close()
	f = open(t, dir)
	defer f.Close()
	if check(4); f.ledger.written != 2*paths {
		t.Errorf("%d records after a compaction", f.ledger.written)
	}
}

// Whatever a crash left in the ledger, what is published afterwards is found again.
func FuzzLedger(f *testing.F) {
	f.Add(appendRecord(nil, keyOf("dir/a"), record{})[:40])
	f.Fuzz(func(t *testing.T, torn []byte) {
		dir := t.TempDir()
		open(t, dir).Close()
		if err := os.WriteFile(filepath.Join(dir, ledgerFile), torn, 0o666); err != nil {
			t.Fatal(err)
		}
		folder := open(t, dir)
		publish(t, folder, "1")
		folder.Close()
		folder = open(t, dir)
		defer folder.Close()
		if s, err := folder.Inspect("dir/a"); err != nil || !s.Holds(Version{'1'}) {
			t.Fatalf("%+v, %v", s, err)
		}
	})
}

func TestLedgerFindsRecordsInMemoryAndBeyondIt(t *testing.T) {
	f := open(t, t.TempDir())
	defer f.Close()
	const batch, count = 5000, maxTail/recordSize + 10000
	key := func(i int) pathKey { return keyOf(strconv.Itoa(i)) }
	for from := 0; from < count; from += batch {
		records := map[pathKey]record{}
		for i := from; i < from+batch; i++ {
			records[key(i)] = record{stamp: uint64(i) + 1}
		}
		if err := f.ledger.write(records, false); err != nil {
			t.Fatal(err)
		}
	}
	for i := range count {
		if r, err := f.ledger.get(key(i)); err != nil || r.stamp != uint64(i)+1 {
			t.Fatalf("record %d is %+v, %v", i, r, err)
		}
	}
}
