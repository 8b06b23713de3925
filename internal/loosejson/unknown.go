package loosejson

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"
)

const (
	maxUnknown = 20
	maxKeyLen  = 60
)

// Unknown describes the keys of v that [Fill] would skip for type t, each with its
// likely spelling. The entries of an array count as one. After 20 keys, it only
// says that there are more.
func Unknown(t reflect.Type, v any) []string {
	s := survey{seen: map[string]bool{}}
	s.walk(t, v, "")
	return s.found
}

type survey struct {
	found []string
	seen  map[string]bool
}

func (s *survey) walk(t reflect.Type, v any, path string) {
	switch v := v.(type) {
	case []any:
		if t.Kind() == reflect.Slice {
			for _, item := range v {
				s.walk(t.Elem(), item, strings.TrimSuffix(path, ".")+"[].")
			}
		}
	case Object:
		if t, ok := objectType(t); ok {
			names := Keys(t)
			for _, key := range slices.Sorted(maps.Keys(v)) {
				if i := indexOf(names, key); i >= 0 {
					s.walk(t.Field(i).Type, v[key], path+names[i]+".")
				} else {
					s.add(t, path, key)
				}
			}
		}
	}
}

func (s *survey) add(t reflect.Type, path, key string) {
	name := fmt.Sprintf("%s%.*s", path, maxKeyLen, key)
	switch {
	case s.seen[name] || len(s.found) > maxUnknown:
	case len(s.found) == maxUnknown:
		s.found = append(s.found, "more properties are unknown, and were ignored")
	default:
		s.seen[name] = true
		s.found = append(s.found, name+": is unknown, and was ignored"+Hint(t, key))
	}
}

// Hint returns "; did you mean NAME?" if a key of the struct t, or of an object
// within it, is spelt much like key. Otherwise it returns "".
func Hint(t reflect.Type, key string) string {
	if len(key) > maxKeyLen {
		return ""
	}
	key = bare(key)
	best, least := "", len(key)/3+1
	var search func(t reflect.Type, path string)
	search = func(t reflect.Type, path string) {
		names := Keys(t)
		for _, name := range names {
			d := distance(key, bare(name))
			shortened := d == len(bare(name))-len(key) && d < len(key)
			if len(key) >= 4 && (shortened || strings.Contains(bare(name), key)) {
				d = min(d, 1) // a part of the name, such as "start", or the name less a word
			}
			if d < least {
				best, least = path+name, d
			}
		}
		for i, name := range names {
			if inner, ok := objectType(t.Field(i).Type); ok {
				search(inner, path+name+".")
			}
		}
	}
	if search(t, ""); best == "" {
		return ""
	}
	return "; did you mean " + best + "?"
}

// objectType returns the struct that a JSON object fills in a field of type t.
func objectType(t reflect.Type) (reflect.Type, bool) {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t, t.Kind() == reflect.Struct && t != reflect.TypeFor[time.Time]()
}

var separators = strings.NewReplacer("-", "", "_", "", " ", "")

// bare makes kebab-case, snake_case and camelCase alike.
func bare(key string) string { return separators.Replace(strings.ToLower(key)) }

// distance is Levenshtein's, in bytes.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
