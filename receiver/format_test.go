package receiver

import (
	"cmp"
	"os"
	"path/filepath"
	"testing"
	"time"

	"example.com/flutecast/receiver/internal/folder"
)

// testdata/format1 is a folder as format 1 left it, with one file published and
// two unfinished, and captures of just enough symbols to finish those. It must
// open in every later release: never make it anew.
func TestFormat1Opens(t *testing.T) {
	dir := t.TempDir()
	published := time.Unix(0, 1797735267049868831) // the ledger knows a file by its size and time
	if err := cmp.Or(os.CopyFS(dir, os.DirFS("testdata/format1/out")), os.Chtimes(filepath.Join(dir, "done.txt"), published, published)); err != nil {
		t.Fatal(err)
	}
	for _, code := range []string{"rs", "raptorq"} {
		var got results
		f := must(folder.Open(folder.Config{Dir: dir}))
		s := must(f.Inspect("done.txt"))
		f.Close()
		r := must(New(Config{Dir: dir, OnFile: func(res Result) { got = append(got, res) }}))
		if r.ID() != "auwwgfg55rnmsslhqy3v472hao" || !s.Ours {
			t.Errorf("the ID is %s, and the published file stands as %+v", r.ID(), s)
		}
		capture := must(os.Open("testdata/format1/rest-" + code + ".pcap"))
		if err := cmp.Or(r.Replay(t.Context(), capture), r.Close(), capture.Close()); err != nil {
			t.Fatal(err)
		}
		got.expect(t, "done.txt", Unchanged, "")
		got.expect(t, code+".bin", Verified, "")
	}
	files{"done.txt": []byte("done\n"), "rs.bin": randomBytes(0, 3000), "raptorq.bin": randomBytes(1, 3000)}.expectIn(t, dir)
}
