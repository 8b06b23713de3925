package main

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"example.com/flutecast/internal/trust"
)

func TestKeygen(t *testing.T) {
	args := []string{"keygen", "--json", "--out", t.TempDir()}
	var stdout, stderr bytes.Buffer
	if status := run(t.Context(), args, nil, &stdout, &stderr); status != 0 {
		t.Fatalf("status %d: %s", status, &stderr)
	}
	var paths map[string]string
	if err := json.Unmarshal(stdout.Bytes(), &paths); err != nil {
		t.Fatal(err)
	}
	if _, err := trust.LoadSigner(paths["sign_key"]); err != nil {
		t.Error(err)
	}
	if status := run(t.Context(), args, nil, io.Discard, &stderr); status != exitFailed || !strings.Contains(stderr.String(), "never overwritten") {
		t.Errorf("second run: status %d: %s", status, &stderr)
	}
	if status := run(t.Context(), []string{"keygen"}, nil, io.Discard, io.Discard); status != exitUsage {
		t.Errorf("without --out: status %d", status)
	}
}
