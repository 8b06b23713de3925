package folder

import (
	"os"
	"path/filepath"
	"testing"
)

func TestACloneOfTheMachineGetsItsOwnID(t *testing.T) {
	dir, boot := t.TempDir(), ""
	id := func(machine ...string) string {
		f, err := Open(Config{Dir: dir, Machine: machine, Boot: boot})
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		return f.ID
	}
	first := id("eth0", "bridge")
	if id("wlan0", "eth0") != first || id() != first {
		t.Error("the ID changed with the interface, or for want of a look at it")
	}
	if clone := id("other eth0", "bridge"); clone == first || id("other eth0") != clone {
		t.Errorf("%s became %s, and then %s", first, clone, id("other eth0"))
	}
	boot = "one"
	before := id("veth")
	if id("new veth") != before {
		t.Error("the ID changed with an interface that was made anew")
	}
	if boot = "two"; id("a clone's veth") == before {
		t.Error("another system with another interface has the same ID")
	}
}

func TestAFileCopiedToAnotherFileSystemIsOurs(t *testing.T) {
	dir := t.TempDir()
	f := open(t, dir)
	defer f.Close()
	if err := f.Work.WriteFile("x", []byte("content"), 0o666); err != nil {
		t.Fatal(err)
	}
	if err := f.moveAcross(&Item{Path: "mount/a", Temp: "x", record: record{version: Version{1}}}); err != nil {
		t.Fatal(err)
	}
	beside, _ := os.ReadDir(filepath.Join(dir, "mount"))
	if s, err := f.Inspect("mount/a"); err != nil || !s.Ours || !s.Holds(Version{1}) || s.Size != 7 || len(beside) != 1 {
		t.Errorf("it stands as %+v, %v, among %v", s, err, beside)
	}
}

// Whatever lies in the list, a handover that is added afterwards is found again.
func FuzzHandovers(f *testing.F) {
	f.Add(append((&Handover{ID: 1, Path: "a"}).append(nil), "- 1\n+ 2 \"cut"...))
	f.Fuzz(func(t *testing.T, text []byte) {
		root, err := os.OpenRoot(t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		defer root.Close()
		if root.Mkdir(Hidden, 0o700) != nil || root.WriteFile(handoversFile, text, 0o666) != nil {
			t.Fatal("the list could not be written")
		}
		j, h := &handovers{root: root}, &Handover{Path: string(text), Version: Version{1}, Size: 2, Digest: "xxh64:00", TSI: 3, TOI: 4}
		if _, err := j.load(); err != nil || j.add([]*Handover{h}) != nil {
			t.Fatal(err)
		}
		if _, err := j.load(); err != nil || j.open[h.ID] == nil || *j.open[h.ID] != *h {
			t.Fatalf("got %+v, %v", j.open[h.ID], err)
		}
	})
}
