//go:build !linux

package ingest

import "os"

func startWriteback(*os.File, int64, int64) {}
