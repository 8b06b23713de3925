package main

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/flutecast/internal/testenv"
)

func TestTarUnpacksAndIsReproducible(t *testing.T) {
	all := files{"flutecast": []byte("#!/bin/sh\necho runs\n")}
	if err := all.add("../systemd", "systemd"); err != nil {
		t.Fatal(err)
	}
	first, err := writeTar("r", all, "flutecast")
	if second, _ := writeTar("r", all, "flutecast"); err != nil || !bytes.Equal(first, second) {
		t.Fatalf("two runs differ, or: %v", err)
	}
	dir := t.TempDir()
	untar := exec.Command(testenv.Tool(t, "tar"), "-xzf", "-", "-C", dir)
	untar.Stdin = bytes.NewReader(first)
	if out, err := untar.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	if out, err := exec.Command(filepath.Join(dir, "r", "flutecast")).Output(); string(out) != "runs\n" {
		t.Errorf("the binary printed %q, %v", out, err)
	}
	if _, err := os.Stat(filepath.Join(dir, "r", "systemd", "flutecast.service")); err != nil {
		t.Error(err)
	}
}
