package flute

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

const (
	maxPathBytes = 4000
	maxNameBytes = 255
)

var (
	schemeAndHost = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*)://([^/]*)|^(?i:file:)`)
	escape        = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
)

// FileLocation returns the Content-Location for a relative path with forward slashes.
func FileLocation(path string) string {
	return (&url.URL{Scheme: "file", Path: "/" + path}).String()
}

// LocationPath returns the relative path, with forward slashes, at which a
// Content-Location belongs. It refuses one that climbs or names no file.
func LocationPath(location string) (string, error) {
	path, usual := strings.CutPrefix(location, "file:///")
	if usual {
		path = location[len("file://"):]
	} else if m := schemeAndHost.FindStringSubmatch(location); m != nil {
		path = location[len(m[0]):]
		scheme := strings.ToLower(m[1])
		if end := strings.IndexAny(path, "?#"); end >= 0 && (scheme == "http" || scheme == "https") {
			path = path[:end]
		}
		if path == "" && scheme == "file" { // file://name, a common slip
			path = m[2]
		}
	}
	// Some senders escape nothing, so a stray % stays as it is.
	if strings.Contains(path, "%") {
		path = escape.ReplaceAllStringFunc(path, func(s string) string {
			c, _ := url.PathUnescape(s) // the pattern admits only valid escapes
			return c
		})
	}
	names := make([]string, 0, 16)
	for name := range strings.SplitSeq(path, "/") {
		switch {
		case name == "..":
			return "", errors.New(`location climbs with ".."`)
		case strings.ContainsRune(name, 0):
			return "", errors.New("location holds a NUL")
		case len(name) > maxNameBytes || len(path) > maxPathBytes:
			return "", fmt.Errorf("location is too long: at most %d bytes a name and %d in all", maxNameBytes, maxPathBytes)
		case name != "" && name != ".":
			names = append(names, name)
		}
	}
	if len(names) == 0 || strings.HasSuffix(path, "/") {
		return "", errors.New("location names no file")
	}
	return strings.Join(names, "/"), nil
}
