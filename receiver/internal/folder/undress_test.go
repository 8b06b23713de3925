package folder

import (
	"errors"
	"testing"

	"example.com/flutecast/internal/disk"
	"example.com/flutecast/internal/listing"
)

func TestAFileWithMetadataThatCouldNotBeWrittenKeepsItsError(t *testing.T) {
	f, err := Open(Config{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	it := &Item{Path: "a", Temp: "a.tmp", Metadata: new(listing.Metadata), Err: disk.ErrFull}
	if f.Publish([]*Item{it}); !errors.Is(it.Err, disk.ErrFull) {
		t.Errorf("got %v", it.Err)
	}
}
