package interop

import (
	"encoding/json"
	"flag"
	"os"
	"testing"
)

const codecVectorsPath = "testdata/codec-vectors.json"

var recordVectors = flag.Bool("record-vectors", false, "run the peers to fill in the repair symbols of "+codecVectorsPath)

// codecVector is what a peer's encoder gave, kept for machines without the peer.
type codecVector struct {
	codecCase
	Repair []byte
}

func TestCodecVectors(t *testing.T) {
	text, err := os.ReadFile(codecVectorsPath)
	if err != nil {
		t.Fatal(err)
	}
	var vectors []codecVector
	if err := json.Unmarshal(text, &vectors); err != nil || len(vectors) == 0 {
		t.Fatalf("%d vectors: %v", len(vectors), err)
	}
	if *recordVectors {
		recordCodecVectors(t, vectors)
	}
	for _, v := range vectors {
		t.Run(v.String(), func(t *testing.T) { v.checkOurCodec(t, v.Repair) })
	}
}

func recordCodecVectors(t *testing.T, vectors []codecVector) {
	t.Helper()
	text, separator := []byte("["), "\n"
	for i := range vectors {
		v := &vectors[i]
		v.Repair = v.encodeByPeer(t, findCodec(t, v.Peer))
		line, err := json.Marshal(v)
		if err != nil {
			t.Fatal(err)
		}
		text, separator = append(append(text, separator...), line...), ",\n"
	}
	if err := os.WriteFile(codecVectorsPath, append(text, "\n]\n"...), 0o600); err != nil {
		t.Fatal(err)
	}
}
