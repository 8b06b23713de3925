//go:build !linux

package assemble

import "os"

// solid cannot tell here, so every file is read again.
func solid(*os.File, int64) bool { return false }
