//go:build !linux

package assemble

import "os"

// solid cannot tell here, so every file is read again.
func solid(*os.File, int64) bool { return false }

type watch struct{}

func watchFile(*os.File) watch { return watch{} }

func (*watch) end() (alone bool) { return false }
