package terminal

import (
	"os"

	"golang.org/x/sys/windows"
)

// enableEscapes fails on the consoles of releases before Windows 10.
func enableEscapes(f *os.File) bool {
	var mode uint32
	handle := windows.Handle(f.Fd())
	return windows.GetConsoleMode(handle, &mode) == nil &&
		windows.SetConsoleMode(handle, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) == nil
}

func takesUnicode() bool { return os.Getenv("WT_SESSION") != "" } // Windows Terminal

func inForeground(*os.File) bool { return true }
