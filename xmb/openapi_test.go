package xmb

import (
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/gorilla/mux"

	"example.com/flutecast/internal/loosejson"
)

func TestOpenAPIDescribesTheHandler(t *testing.T) {
	h := NewHandler(HandlerConfig{Backend: func(*http.Request) (Backend, error) { return nil, errors.New("no one") }}).(*handler)
	serve := func(method, path string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), method, path, nil))
		return w
	}
	doc, err := openapi3.NewLoader().LoadFromData(serve("GET", BasePath+"/openapi.yaml").Body.Bytes())
	if err == nil {
		err = doc.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}

	served, described := map[string]string{}, map[string]string{BasePath + "/openapi.yaml": ""}
	err = h.router.Walk(func(route *mux.Route, _ *mux.Router, _ []*mux.Route) error {
		path, err := route.GetPathTemplate()
		served[path] = serve("OPTIONS", path).Header().Get("Allow")
		return err
	})
	for path, item := range doc.Paths.Map() {
		described[BasePath+path] = strings.Join(slices.Sorted(maps.Keys(item.Operations())), ", ")
	}
	if err != nil || !maps.Equal(served, described) {
		t.Errorf("served: %v, %v\ndescribed: %v", served, err, described)
	}

	for _, resource := range []any{
		Service{}, ConsumptionReporting{}, Session{}, FilesSession{}, File{}, MCExtension{}, Delivery{}, Carousel{}, Report{}, Notification{}, Error{},
	} {
		kind := reflect.TypeOf(resource)
		fields := slices.Sorted(slices.Values(loosejson.Keys(kind)))
		delete(doc.Components.Schemas[kind.Name()].Value.Properties, "x-warnings") // part of a reply, not of the resource
		if properties := slices.Sorted(maps.Keys(doc.Components.Schemas[kind.Name()].Value.Properties)); !slices.Equal(fields, properties) {
			t.Errorf("%s has %v, and its schema %v", kind.Name(), fields, properties)
		}
	}
}
