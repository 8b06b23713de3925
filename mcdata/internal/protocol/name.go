package protocol

import (
	"path/filepath"
	"regexp"
	"strings"
	"unicode"
)

// maxName leaves room for a number within the usual 255 bytes.
const maxName = 240

var windowsDevice = regexp.MustCompile(`(?i)^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)`)

// SafeName turns a sender's file name into one visible path element that is
// valid on every system.
func SafeName(name string) string {
	name = name[strings.LastIndexAny(name, `/\`)+1:]
	name = strings.Map(func(r rune) rune {
		if r == unicode.ReplacementChar || strings.ContainsRune(`<>:"|?*`, r) ||
			unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			return '_'
		}
		return r
	}, name)
	if len(name) > maxName {
		ext := filepath.Ext(name)
		if len(ext) > 16 {
			ext = ""
		}
		name = strings.ToValidUTF8(name[:maxName-len(ext)], "") + ext
	}
	name = strings.TrimRight(strings.TrimLeft(name, " "), ". ")
	switch {
	case name == "":
		return "file"
	case name[0] == '.' || name[0] == '-' || windowsDevice.MatchString(name):
		return "_" + name
	}
	return name
}
