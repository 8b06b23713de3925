//go:build unix

package terminal

import (
	"cmp"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

func enableEscapes(*os.File) bool { return true }

func takesUnicode() bool {
	locale := strings.ToUpper(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	// The kernel's own console lacks the characters in its usual fonts.
	return strings.Contains(strings.ReplaceAll(locale, "-", ""), "UTF8") && os.Getenv("TERM") != "linux"
}

// inForeground is false for a job that the shell has put in the background.
func inForeground(f *os.File) bool {
	owner, err := unix.IoctlGetInt(int(f.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0)
	return err != nil || owner == own
}
