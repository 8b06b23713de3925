package httpapi

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"example.com/flutecast/mcdata/internal/protocol"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/wire"
)

func TestOpenAPIHasEveryRouteAndElement(t *testing.T) {
	doc, err := openapi3.NewLoader().LoadFromData(openAPI)
	if err == nil {
		err = doc.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	var served, described []string
	for _, rt := range new(API).routes() {
		served = append(served, rt.method+" "+rt.path)
	}
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			described = append(described, method+" "+path)
		}
	}
	sameSet(t, "routes", served, described)

	seen := map[reflect.Type]bool{}
	var compare func(reflect.Type)
	compare = func(typ reflect.Type) {
		for typ.Kind() == reflect.Pointer || typ.Kind() == reflect.Slice {
			typ = typ.Elem()
		}
		if typ.Kind() != reflect.Struct || !strings.HasSuffix(typ.PkgPath(), "/wire") || seen[typ] {
			return
		}
		seen[typ] = true
		var names []string
		for field := range typ.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			names = append(names, name)
			compare(field.Type)
		}
		if schema := doc.Components.Schemas[typ.Name()]; schema == nil {
			t.Errorf("no schema for %s", typ)
		} else {
			sameSet(t, typ.Name(), names, slices.Collect(maps.Keys(schema.Value.Properties)))
		}
	}
	for _, v := range []any{wire.Event{}, wire.History{}, wire.Profile{}, wire.Receipt{}, wire.Error{}, protocol.Coverage{}, wire.UploadRequest{}, protocol.UploadResponse{}, protocol.UploadStatus{}} {
		compare(reflect.TypeOf(v))
	}
}

func sameSet(t *testing.T, what string, code, document []string) {
	t.Helper()
	slices.Sort(code)
	slices.Sort(document)
	if !slices.Equal(code, document) {
		t.Errorf("%s: the code has\n%q\nand openapi.yaml\n%q", what, code, document)
	}
}

func FuzzForm(f *testing.F) {
	f.Add([]byte("--b\r\nContent-Type: " + infoType + "\r\n\r\n<mcdatainfo><mcdata-Params><request-type>group-fd</request-type>" +
		"<mcdata-request-uri><mcdataURI>g</mcdataURI></mcdata-request-uri></mcdata-Params></mcdatainfo>\r\n--b\r\nContent-Length: 2\r\n\r\nhi\r\n--b--\r\n"))
	f.Fuzz(func(t *testing.T, form []byte) {
		file, err := readForm(bytes.NewReader(form), "b", "user", new(core.UploadData))
		var data []byte
		if err == nil {
			data, err = io.ReadAll(clientBody{file})
		}
		if _, refusal := errors.AsType[*wire.Error](err); err != nil && !refusal {
			t.Fatalf("%v is not a refusal", err)
		}
		if !bytes.Contains(form, data) {
			t.Fatalf("the file %q is not in the form", data)
		}
	})
}
