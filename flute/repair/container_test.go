package repair

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"example.com/flutecast/fec"
)

// Two blocks of three symbols; the last symbol has one byte.
var smallOTI = fec.OTI{ID: fec.NoCode, TransferLength: 21, SymbolLength: 4, MaxBlockLength: 3}

const container = "\x00\x01\x00\x00\x00\x02cccc" + "\x00\x03\x00\x01\x00\x00ddddeeeef"

func readContainer(body string, oti fec.OTI) (string, error) {
	r, got := NewContainerReader(strings.NewReader(body), oti), ""
	for {
		sbn, esi, symbols, err := r.Read(bytes.Repeat([]byte("?"), 9))
		if errors.Is(err, io.EOF) {
			return got, nil
		} else if err != nil {
			return got, err
		}
		got += fmt.Sprintf("%d.%d=%s ", sbn, esi, symbols)
	}
}

func TestGroupHeader(t *testing.T) {
	for id, want := range map[fec.EncodingID]string{
		fec.NoCode:      "000300010002",
		fec.ReedSolomon: "000300000102",
		fec.SmallBlock:  "00030000000100030002",
	} {
		oti := smallOTI
		oti.ID = id
		if got := fmt.Sprintf("%x", AppendGroup(nil, oti, 1, 2, 3)); got != want {
			t.Errorf("%v: got %s, want %s", id, got, want)
		}
	}
}

func TestLastSymbolShortOrPadded(t *testing.T) {
	for _, body := range []string{container, container + "\x00\x00\x00"} {
		if got, err := readContainer(body, smallOTI); err != nil || got != "0.2=cccc 1.0=ddddeeee 1.2=f\x00\x00\x00 " {
			t.Errorf("got %q, %v", got, err)
		}
	}
}

func TestDamagedContainers(t *testing.T) {
	for n := 1; n < len(container); n++ {
		if _, err := readContainer(container[:n], smallOTI); (err == nil) != (n == 10) {
			t.Errorf("cut at %d: %v", n, err)
		}
	}
	for _, header := range []string{"\x00\x01\x00\x02\x00\x00", "\x00\x02\x00\x00\x00\x02", "\x00\x00\x00\x00\x00\x00"} {
		if _, err := readContainer(header+"aaaabbbb", smallOTI); err == nil || !strings.Contains(err.Error(), "the file has no") {
			t.Errorf("%x: %v", header, err)
		}
	}
}

func FuzzContainer(f *testing.F) {
	f.Add(container)
	f.Fuzz(func(t *testing.T, body string) {
		if got, _ := readContainer(body, smallOTI); len(got) > 3*len(body) {
			t.Errorf("%d bytes became %q", len(body), got)
		}
	})
}
