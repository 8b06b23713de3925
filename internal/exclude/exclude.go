// Package exclude matches names against patterns as rsync's --exclude does.
package exclude

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// MaxBytes bounds all the patterns together, as they travel to receivers.
const MaxBytes = 16 << 10

// Rules is a list of patterns, of which the first that matches decides. The zero value excludes nothing.
type Rules []rule

type rule struct {
	*regexp.Regexp
	include bool
}

// Compile reads patterns. One that starts with "+ " includes, and "!" forgets those before it.
func Compile(patterns []string) (rules Rules, err error) {
	size := 0
	for _, pattern := range patterns {
		if size += len(pattern) + 1; size > MaxBytes {
			return nil, fmt.Errorf("the patterns have over %d bytes together", MaxBytes)
		}
		switch pattern {
		case "":
			continue
		case "!":
			rules = nil
			continue
		}
		text, include := strings.CutPrefix(pattern, "+ ")
		if !include {
			text = strings.TrimPrefix(text, "- ")
		}
		r := rule{include: include}
		if r.Regexp, err = translate(bytewise(text)); err != nil {
			return nil, fmt.Errorf("the pattern %q: %w", pattern, err)
		}
		rules = append(rules, r)
	}
	return rules, nil
}

// Match reports whether a path with forward slashes is excluded. The caller leaves out what is in an excluded folder.
func (rules Rules) Match(path string, folder bool) bool {
	if len(rules) == 0 {
		return false
	}
	if path = bytewise(path); folder {
		path += folderMark
	}
	for _, r := range rules {
		if r.MatchString(path) {
			return !r.include
		}
	}
	return false
}

// folderMark ends the name of a folder. No name holds it.
const folderMark = "\x00"

// bytewise makes a character of each byte, since rsync matches bytes, and a name need not be UTF-8.
func bytewise(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return s
	}
	runes := make([]rune, len(s))
	for i := range len(s) {
		runes[i] = rune(s[i])
	}
	return string(runes)
}

func translate(pattern string) (*regexp.Regexp, error) {
	start, end := `(?:^|/)`, `\x00?$`
	wild := strings.ContainsAny(pattern, "*?[") // without one, a backslash is itself
	pattern, onlyFolders := strings.CutSuffix(pattern, "/")
	if onlyFolders {
		end = `\x00$`
	}
	if rest, ok := strings.CutSuffix(pattern, "/***"); ok {
		pattern, end = rest, `(?:\x00$|/.*`+end+`)`
	}
	if rest, ok := strings.CutPrefix(pattern, "/"); ok {
		pattern, start = rest, "^"
	} else if rest, ok := strings.CutPrefix(pattern, "**/"); ok {
		pattern = rest
	}
	var out strings.Builder
	for rest := []rune(pattern); len(rest) > 0; rest = rest[1:] {
		switch c := rest[0]; {
		case c == '*' && len(rest) > 1 && rest[1] == '*':
			out.WriteString(`[^\x00]*`)
			rest = rest[1:]
		case c == '*':
			out.WriteString(`[^/\x00]*`)
		case c == '?':
			out.WriteString(`[^/\x00]`)
		case c == '[':
			class, length, err := translateClass(rest)
			if err != nil {
				return nil, err
			}
			out.WriteString(class)
			rest = rest[length-1:]
		case c == '\\' && wild && len(rest) > 1:
			rest = rest[1:]
			fallthrough
		default:
			out.WriteString(regexp.QuoteMeta(string(rest[0])))
		}
	}
	return regexp.Compile("(?s)" + start + out.String() + end)
}

var classPattern = regexp.MustCompile(`(?s)^\[([!^]?)(\]?(?:\[:[a-z]+:\]|\\.|[^\]\\])*)\]`)

// translateClass reads the [...] at the start of a pattern. It never matches a slash.
func translateClass(pattern []rune) (class string, length int, err error) {
	m := classPattern.FindStringSubmatch(string(pattern))
	if m == nil || m[2] == "" {
		return "", 0, errors.New(`a [ has no ]; write \[ for the character itself`)
	}
	members := regexp.MustCompile(`(?s)\\.`).ReplaceAllStringFunc(m[2], func(escaped string) string {
		return fmt.Sprintf(`\x{%x}`, []rune(escaped)[1])
	})
	set, err := regexp.Compile("[" + members + "]")
	if err != nil {
		return "", 0, err
	}
	var out strings.Builder
	for c := rune(1); c <= 0xFF; c++ {
		if c != '/' && set.MatchString(string(c)) == (m[1] == "") {
			fmt.Fprintf(&out, `\x{%x}`, c)
		}
	}
	return `[\x{100}` + out.String() + "]", utf8.RuneCountInString(m[0]), nil // never empty
}
