package xmb

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/internal/loosejson"
)

const (
	maxBodyBytes = 4 << 20
	bodyTimeout  = 30 * time.Second
)

var errNoBody = invalid("the body", "the JSON is empty")

func invalid(property, problem string) error {
	return Errorf(http.StatusBadRequest, "%s: %s", property, problem)
}

// readObject ignores the media type: the standard labels a merge patch as plain
// JSON, and curl labels it as a form.
func (r *request) readObject(canonical func(any) (loosejson.Object, error)) (loosejson.Object, error) {
	tooLarge := Errorf(http.StatusRequestEntityTooLarge, "the body is over the limit of %d MiB", maxBodyBytes>>20)
	if r.ContentLength > maxBodyBytes {
		return nil, tooLarge
	}
	_ = http.NewResponseController(r.w).SetReadDeadline(time.Now().Add(bodyTimeout)) // not every transport has deadlines
	b, err := io.ReadAll(io.LimitReader(r.Body, maxBodyBytes+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, Errorf(http.StatusRequestTimeout, "the body did not arrive within %v", bodyTimeout)
	case err != nil:
		return nil, invalid("the body", err.Error())
	case len(b) > maxBodyBytes:
		return nil, tooLarge
	case len(bytes.TrimSpace(b)) == 0:
		return nil, errNoBody
	}
	v, err := loosejson.Parse(b)
	if err != nil {
		return nil, invalid("the body", err.Error())
	}
	object, err := canonical(v)
	if err != nil {
		return nil, Errorf(http.StatusBadRequest, "%.300s", err)
	}
	return object, nil
}

// apply returns the resource that a PATCH of current, or a PUT, asks for.
func apply[T any](current T, body loosejson.Object, replace bool, accept func(*T) error) (result T, err error) {
	var base any
	if !replace {
		b, err := json.Marshal(current)
		if err != nil {
			return result, err
		}
		if base, err = loosejson.Parse(b); err != nil {
			return result, err
		}
	}
	if err := loosejson.Fill(&result, loosejson.Merge(base, body)); err != nil {
		return result, Errorf(http.StatusBadRequest, "%v", err)
	}
	return result, accept(&result)
}

// screenSession checks what the decoded form cannot show: properties that Session
// lacks, and zeros that would be taken for absent.
func screenSession(body loosejson.Object) error {
	for _, name := range refusedProperties {
		if isSet(body[name]) {
			return Errorf(http.StatusForbidden, "%s: not supported for Files sessions; x-delivery sets the FEC code and the addresses", name)
		}
	}
	if delivery, ok := body["x-delivery"].(loosejson.Object); ok {
		carousel, _ := delivery["carousel"].(loosejson.Object)
		if err := errors.Join(onlyKeysOf[Delivery]("x-delivery", delivery), onlyKeysOf[Carousel]("x-delivery.carousel", carousel)); err != nil {
			return err
		}
	}
	if mc, ok := body["mc-extension"].(loosejson.Object); ok && mc["arp-priority-level"] == json.Number("0") {
		return invalid("mc-extension.arp-priority-level", "must be from 1 to 15")
	}
	if body["session-start"] == json.Number("0") {
		body["session-start"] = json.Number(strconv.FormatInt(time.Now().Unix(), 10))
	}
	return nil
}

func isSet(v any) bool {
	switch v := v.(type) {
	case []any:
		return len(v) > 0
	case loosejson.Object:
		return len(v) > 0
	}
	return v != nil && v != false && v != ""
}

// onlyKeysOf is for our own extension, where an unknown key is a typing error.
func onlyKeysOf[T any](path string, object loosejson.Object) error {
	known := loosejson.Keys(reflect.TypeFor[T]())
	for key := range object {
		if !slices.Contains(known, key) {
			return Errorf(http.StatusBadRequest, "%s: unknown property %.40q; it has %s%s",
				path, key, strings.Join(known, ", "), loosejson.Hint(reflect.TypeFor[T](), key))
		}
	}
	return nil
}
