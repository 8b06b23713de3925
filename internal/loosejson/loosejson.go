// Package loosejson reads JSON as other programs and people write it, guided by
// the Go type that it should fill, and applies merge patches (RFC 7396).
package loosejson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/internal/textenc"
)

// Object is a JSON object whose numbers are json.Number.
type Object = map[string]any

// Parse reads one JSON value in any Unicode encoding.
func Parse(b []byte) (any, error) {
	b, err := textenc.ToUTF8(b)
	if err != nil {
		return nil, err
	}
	d := json.NewDecoder(bytes.NewReader(b))
	d.UseNumber()
	var v any
	if err := d.Decode(&v); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: not JSON: %w", 1+bytes.Count(b[:min(int(syntax.Offset), len(b))], []byte("\n")), err)
		}
		return nil, errors.New("the JSON is empty or cut short")
	}
	if _, err := d.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("text follows the JSON value")
	}
	return v, nil
}

// FoldKeys lowers and trims the keys of v and of the objects in it, but not in its arrays.
func FoldKeys(v Object) (Object, error) {
	folded := make(Object, len(v))
	for key, value := range v {
		key = strings.ToLower(strings.TrimSpace(key))
		if _, twice := folded[key]; twice {
			return nil, fmt.Errorf("%s: given twice", key)
		}
		if inner, ok := value.(Object); ok {
			var err error
			if value, err = FoldKeys(inner); err != nil {
				return nil, fmt.Errorf("%s.%w", key, err)
			}
		}
		folded[key] = value
	}
	return folded, nil
}

// Merge applies a merge patch to target, which it may change.
func Merge(target, patch any) any {
	changes, ok := patch.(Object)
	if !ok {
		return patch
	}
	merged, ok := target.(Object)
	if !ok {
		merged = Object{}
	}
	for key, value := range changes {
		if value == nil {
			delete(merged, key)
		} else {
			merged[key] = Merge(merged[key], value)
		}
	}
	return merged
}

// Fill stores v in what into points to. Keys match the json tags in any letter
// case, unknown ones are skipped, strings are trimmed, and scalars may be quoted.
// An error starts with the path of the value at fault.
func Fill(into, v any) error {
	return fill(reflect.ValueOf(into).Elem(), v, "")
}

func fill(dst reflect.Value, v any, path string) error {
	if v == nil {
		return nil
	}
	want := ""
	switch kind := dst.Kind(); {
	case kind == reflect.Pointer:
		dst.Set(reflect.New(dst.Type().Elem()))
		return fill(dst.Elem(), v, path)
	case kind == reflect.Slice:
		if list, ok := v.([]any); ok {
			return fillSlice(dst, list, path)
		}
		want = "an array"
	case kind == reflect.Map, kind == reflect.Struct && dst.Type() != reflect.TypeFor[time.Time]():
		if object, ok := v.(Object); ok {
			return fillObject(dst, object, path)
		}
		want = "an object"
	default:
		if want = fillScalar(dst, v); want == "" {
			return nil
		}
	}
	if path == "" {
		path = "the body"
	}
	return fmt.Errorf("%s: must be %s", path, want)
}

func fillSlice(dst reflect.Value, list []any, path string) error {
	dst.Set(reflect.MakeSlice(dst.Type(), len(list), len(list)))
	for i, item := range list {
		if err := fill(dst.Index(i), item, path+"["+strconv.Itoa(i)+"]"); err != nil {
			return err
		}
	}
	return nil
}

func fillObject(dst reflect.Value, object Object, path string) error {
	if path != "" {
		path += "."
	}
	if dst.Kind() == reflect.Map {
		dst.Set(reflect.MakeMap(dst.Type()))
		for key, value := range object {
			// A map is open-ended, so a value of another shape is not an error.
			if item := reflect.New(dst.Type().Elem()).Elem(); fill(item, value, "") == nil {
				dst.SetMapIndex(reflect.ValueOf(strings.TrimSpace(key)), item)
			}
		}
		return nil
	}
	names := Keys(dst.Type())
	for _, key := range slices.Sorted(maps.Keys(object)) {
		i := indexOf(names, key)
		if i < 0 {
			continue
		}
		if err := fill(dst.Field(i), object[key], path+names[i]); err != nil {
			return err
		}
	}
	return nil
}

func indexOf(names []string, key string) int {
	return slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, strings.TrimSpace(key)) })
}

// Keys returns the JSON names of a struct's fields, in order.
func Keys(t reflect.Type) []string {
	names := make([]string, t.NumField())
	for i := range names {
		names[i], _, _ = strings.Cut(t.Field(i).Tag.Get("json"), ",")
	}
	return names
}

// fillScalar returns what v should have been, or "" if it fitted.
func fillScalar(dst reflect.Value, v any) (want string) {
	text, quoted := v.(string)
	if number, ok := v.(json.Number); ok {
		text = string(number)
	}
	text = strings.TrimSpace(text)
	switch dst.Kind() {
	case reflect.String:
		if !quoted && text == "" {
			return "a string"
		}
		dst.SetString(text)
	case reflect.Bool:
		if v != true && v != false && !strings.EqualFold(text, "true") && !strings.EqualFold(text, "false") {
			return "true or false"
		}
		dst.SetBool(v == true || strings.EqualFold(text, "true"))
	case reflect.Struct:
		if quoted && text == "" {
			return ""
		}
		text = strings.ToUpper(strings.Replace(text, " ", "T", 1))
		t, err := time.Parse(time.RFC3339, text)
		if err != nil {
			t, err = time.Parse("2006-01-02T15:04:05Z0700", text) // as strftime's %z writes it
		}
		if t = t.UTC(); err != nil || t.Year() < 1 || t.Year() > 9999 {
			return "a date and time such as 2030-01-31T12:00:00Z"
		}
		dst.Set(reflect.ValueOf(t))
	default:
		return fillNumber(dst, text)
	}
	return ""
}

func fillNumber(dst reflect.Value, text string) (want string) {
	f, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil || math.IsNaN(f) || math.IsInf(f, 0):
		return "a number"
	case dst.CanFloat():
		dst.SetFloat(f)
	case f != math.Trunc(f) || math.Abs(f) > 1<<53:
		return "a whole number of at most 15 digits"
	case dst.CanInt() && !dst.OverflowInt(int64(f)):
		dst.SetInt(int64(f))
	case dst.CanUint() && f >= 0 && !dst.OverflowUint(uint64(f)):
		dst.SetUint(uint64(f))
	default:
		return "a number in range"
	}
	return ""
}
