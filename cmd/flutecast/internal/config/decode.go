package config

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"example.com/flutecast/internal/textenc"
)

const (
	maxProblems = 20
	maxNodes    = 2_000_000 // aliases can multiply a small file
)

// decoder fills a struct from YAML nodes. The library's own decoder knows no
// line for a value that a type rejects, and quotes values, secrets included.
type decoder struct {
	file     string
	lines    map[string]int // by path, as in "providers[0].token"
	nodes    int
	problems []error
}

// problem records a fault at a path, or at the nearest ancestor that the file has.
func (d *decoder) problem(path, format string, args ...any) {
	if len(d.problems) >= maxProblems {
		return
	}
	where := ""
	for p := path; p != "" && where == ""; p = p[:max(0, strings.LastIndexAny(p, ".["))] {
		if line, ok := d.lines[p]; ok {
			where = fmt.Sprintf("%s: line %d: ", d.file, line)
		}
	}
	d.problems = append(d.problems, fmt.Errorf("%s%s: %s", where, path, fmt.Sprintf(format, args...)))
}

func (d *decoder) check(path string, err error) {
	if err != nil {
		d.problem(path, "%v", err)
	}
}

var tabIndent = regexp.MustCompile(`(?m)^ *\t[ \t]*[^\s#]`)

// parse returns the document's root, or nil if it is empty.
func parse(text []byte) (*yaml.Node, error) {
	text, err := textenc.ToUTF8(text)
	if err != nil {
		return nil, err
	}
	// Web pages and word processors put no-break spaces in what is pasted.
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(text)))
	var root *yaml.Node
	for stream := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := stream.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			if at := tabIndent.FindIndex(text); at != nil {
				return nil, fmt.Errorf("line %d: indented with a tab; YAML takes spaces only", 1+bytes.Count(text[:at[0]], []byte("\n")))
			}
			message := strings.TrimPrefix(err.Error(), "yaml: ")
			if strings.HasPrefix(message, "found ") { // the library leaves out line 1
				message = "line 1: " + message
			}
			return nil, errors.New(message)
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case root != nil:
			return nil, fmt.Errorf("line %d: a second YAML document; remove the ---", doc.Line)
		case doc.Content[0].Kind != yaml.MappingNode:
			return nil, fmt.Errorf("line %d: expected lines of the form \"key: value\"", doc.Content[0].Line)
		default:
			root = doc.Content[0]
		}
	}
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

func (d *decoder) value(path string, n *yaml.Node, v reflect.Value) {
	if d.nodes++; d.nodes > maxNodes {
		d.problem(path, "the file expands to more than %d values", maxNodes)
		return
	}
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if secret, ok := reflect.TypeAssert[*Secret](v.Addr()); ok {
		d.secret(path, n, secret)
		return
	}
	_, isText := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr())
	switch {
	case isNull(n):
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		d.value(path, n, v.Elem())
	case v.Kind() == reflect.Struct && !isText:
		d.mapping(path, n, v)
	case v.Kind() == reflect.Slice:
		d.list(path, n, v)
	case n.Kind != yaml.ScalarNode:
		d.problem(path, "expected a single value; quote one that begins with [ or {")
	default:
		d.check(path, d.scalar(strings.TrimSpace(n.Value), v))
	}
}

func (d *decoder) list(path string, n *yaml.Node, v reflect.Value) {
	items := n.Content
	if n.Kind != yaml.SequenceNode {
		items = []*yaml.Node{n} // a list of one, without its dash
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		d.lines[index(path, i)] = item.Line
		d.value(index(path, i), item, v.Index(i))
	}
}

func index(path string, i int) string { return path + "[" + strconv.Itoa(i) + "]" }

var plainKey = regexp.MustCompile(`^[\w -]{1,40}`)

func (d *decoder) mapping(path string, n *yaml.Node, v reflect.Value) {
	fields := map[string]reflect.StructField{}
	for _, field := range reflect.VisibleFields(v.Type()) {
		if key := field.Tag.Get("yaml"); key != "" {
			fields[key] = field
		}
	}
	keys := slices.Sorted(maps.Keys(fields))
	if n.Kind != yaml.MappingNode {
		d.problem(path, "expected keys (%s), each followed by a colon and a space", strings.Join(keys, ", "))
		return
	}
	for pair := range slices.Chunk(n.Content, 2) {
		at := slices.IndexFunc(keys, func(key string) bool { return fold(key) == fold(pair[0].Value) })
		key := plainKey.FindString(pair[0].Value) // in {token:secret}, the secret is part of the key
		if at >= 0 {
			key = keys[at]
		}
		child := strings.TrimPrefix(path+"."+key, ".")
		if key == "" {
			child += "?"
		}
		first, repeated := d.lines[child]
		d.lines[child] = pair[0].Line
		switch {
		case at < 0:
			d.problem(child, "unknown key; the keys here are %s", strings.Join(keys, ", "))
		case repeated:
			d.problem(child, "already set on line %d", first)
		default:
			d.value(child, pair[1], v.FieldByIndex(fields[key].Index))
		}
	}
}

// fold makes base-url, base_url and BaseURL one key.
var fold = func() func(string) string {
	separators := strings.NewReplacer("-", "", "_", "", " ", "")
	return func(key string) string { return separators.Replace(strings.ToLower(key)) }
}()

var booleans = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

func (d *decoder) scalar(text string, v reflect.Value) error {
	if strings.IndexAny(text, "“”‘’„") == 0 {
		return errors.New(`typographic quotes; use plain ones (")`)
	}
	switch target := v.Addr().Interface().(type) {
	case *Path:
		if *target = Path(text); text != "" && !filepath.IsAbs(text) {
			*target = Path(filepath.Join(filepath.Dir(d.file), text))
		}
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *string:
		*target = text
	case *bool:
		var ok bool
		if *target, ok = booleans[strings.ToLower(text)]; !ok {
			return fmt.Errorf("%q is neither true nor false", text)
		}
	case *int:
		number, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			return fmt.Errorf("%q is not a whole number from 0 to %d", text, 1<<31-1)
		}
		*target = int(number)
	default:
		return fmt.Errorf("no decoder for %s", v.Type())
	}
	return nil
}
