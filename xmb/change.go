package xmb

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"example.com/flutecast/internal/loosejson"
	"example.com/flutecast/internal/units"
)

// Session properties of the standard that Session lacks. To ignore one of the
// first kind would deliver something other than what was asked for.
var (
	refusedProperties = []string{"fec", "header-compression", "resource-sharing-ind", "resource-sharing-id", "local-mbms-delivery-information", "group-ids"}
	ignoredProperties = []string{"qoe-reporting-configuration", "qoe-report-url", "max-cid", "application-session", "streaming-session", "transport-mode-session"}
)

// warn notes a part of the request that had no effect, or perhaps not the one meant.
func (r *request) warn(format string, args ...any) {
	r.warnings = append(r.warnings, fmt.Sprintf(format, args...))
}

// warned is a reply with the warnings about its request.
type warned struct {
	reply    any
	warnings []string
}

func (w warned) MarshalJSON() ([]byte, error) {
	var object map[string]any
	b, err := json.Marshal(w.reply)
	if err == nil {
		var v any
		v, err = loosejson.Parse(b)
		object, _ = v.(loosejson.Object)
	}
	if object == nil {
		return b, err
	}
	object["x-warnings"] = w.warnings
	return json.Marshal(object)
}

// readService reads a request's body, and warns of what [Service] will not take from it.
func (r *request) readService() (loosejson.Object, error) {
	body, err := r.readObject(foldedObject)
	r.warnings = append(r.warnings, loosejson.Unknown(reflect.TypeFor[Service](), body)...)
	r.readShares(body, "consumption-reporting-configuration", "sample-percentage")
	return body, err
}

// readSession is readService for a [Session].
func (r *request) readSession() (loosejson.Object, error) {
	body, err := r.readObject(canonicalObject)
	others := maps.Clone(body)
	for _, name := range slices.Concat(refusedProperties, ignoredProperties) {
		if delete(others, name); isSet(body[name]) && slices.Contains(ignoredProperties, name) {
			r.warn("%s: is not supported, and was ignored", name)
		}
	}
	delete(others, "x-delivery") // where an unknown key is refused
	r.warnings = append(r.warnings, loosejson.Unknown(reflect.TypeFor[Session](), others)...)
	r.readShares(body, "x-delivery", "expect-loss", "repair")
	return body, err
}

// readShares turns "5%" into 5. A bare number is a percentage too, though on the
// command line it is a fraction, so one that looks like a fraction gets a warning.
func (r *request) readShares(body loosejson.Object, parent string, names ...string) {
	object, _ := body[parent].(loosejson.Object)
	for _, name := range names {
		text := strings.TrimSpace(fmt.Sprint(object[name]))
		share, err := units.ParseShare(text)
		switch {
		case err != nil:
		case strings.HasSuffix(text, "%") || strings.HasSuffix(strings.ToLower(text), "percent"):
			object[name] = json.Number(strings.TrimSuffix(units.FormatShare(share), "%"))
		case share > 0:
			r.warn("%s.%s: %.40s was taken as %s; if a fraction was meant, write %q", parent, name, text, units.FormatShare(share/100), units.FormatShare(share))
		}
	}
}

func (r *request) changeService(body loosejson.Object) (Service, error) {
	service, err := r.backend.UpdateService(r.Context(), r.service, func(current Service) (Service, error) {
		return apply(current, body, r.Method == http.MethodPut, (*Service).accept)
	})
	if err == nil {
		r.warnReadOnly(body, "service-id", service.ServiceID)
	}
	return service, err
}

func (r *request) changeSession(body loosejson.Object) (Session, error) {
	if err := screenSession(body); err != nil {
		return Session{}, err
	}
	session, err := r.backend.UpdateSession(r.Context(), r.service, r.session, func(current Session) (Session, error) {
		return apply(current, body, r.Method == http.MethodPut, (*Session).accept)
	})
	if err == nil {
		r.warnReadOnly(body, "session-state", string(session.State))
		if files, ok := body["files-session"].(loosejson.Object); ok && session.Files != nil {
			r.warnReadOnly(files, "push-url", session.Files.PushURL)
			r.warnReadOnly(files, "sa-file-url", session.Files.SAFileURL)
		}
		if mc, ok := body["mc-extension"].(loosejson.Object); ok && session.MC != nil {
			r.warnReadOnly(mc, "tmgi", session.MC.TMGI)
		}
	}
	return session, err
}

// warnReadOnly says nothing to a client that only sends back what it read.
func (r *request) warnReadOnly(object loosejson.Object, name, actual string) {
	if isSet(object[name]) && !strings.EqualFold(fmt.Sprint(object[name]), actual) {
		r.warn("%s: is read-only, and was ignored", name)
	}
}

// initialize applies the body of a creation as a first patch. The resource exists
// by then, so a property that is refused becomes a warning, and the rest is tried without it.
func initialize[T any](r *request, read func() (loosejson.Object, error), change func(loosejson.Object) (T, error)) {
	body, err := read()
	for err == nil && len(body) > 0 {
		if _, err = change(body); err == nil {
			return
		}
		name := refusedProperty(err)
		if _, given := body[name]; !given {
			break
		}
		r.warn("%s: was not applied: %s", name, strings.TrimPrefix(r.refusalOf(err).Message, name+": "))
		delete(body, name)
		if shapes := name == "x-delivery" || name == "session-type" || slices.Contains(refusedProperties, name); shapes && body["files-session"] != nil {
			r.warn("files-session: was not applied, since its files would be sent without %s", name)
			delete(body, "files-session")
		}
		err = nil
	}
	if err != nil && !errors.Is(err, errNoBody) {
		r.warn("the body was not applied: %s", r.refusalOf(err).Message)
	}
}

// refusedProperty returns the top-level property with which a refusal starts.
func refusedProperty(err error) string {
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		return ""
	}
	name := refusal.Message[:max(strings.IndexAny(refusal.Message, ".:[ "), 0)]
	if slices.Contains(loosejson.Keys(reflect.TypeFor[FilesSession]()), name) {
		return "files-session"
	}
	return name
}
