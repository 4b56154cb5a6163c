package backstitch

import (
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

type schema = map[string]any

// schemaOf describes the JSON that decodes into t. within lists the types around it.
func schemaOf(t reflect.Type, within []reflect.Type) schema {
	pointer := reflect.PointerTo(t)
	switch {
	case slices.Contains(within, t), pointer.Implements(reflect.TypeFor[json.Unmarshaler]()):
		return schema{}
	case pointer.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return schema{"type": "string"}
	case t == reflect.TypeFor[json.Number]():
		return schema{"type": "number"}
	}
	within = append(slices.Clip(within), t)
	switch kind := t.Kind(); {
	case kind == reflect.Bool:
		return schema{"type": "boolean"}
	case kind >= reflect.Int && kind <= reflect.Int64:
		return schema{"type": "integer"}
	case kind >= reflect.Uint && kind <= reflect.Uint64:
		return schema{"type": "integer", "minimum": 0}
	case kind == reflect.Float32, kind == reflect.Float64:
		return schema{"type": "number"}
	case kind == reflect.String:
		return schema{"type": "string"}
	case kind == reflect.Pointer:
		return schema{"anyOf": []schema{schemaOf(t.Elem(), within), {"type": "null"}}}
	case kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return schema{"type": []string{"string", "array", "null"}}
	case kind == reflect.Slice, kind == reflect.Array:
		// A nil slice or map in one step's result reaches the next step as null.
		return schema{"type": []string{"array", "null"}, "items": schemaOf(t.Elem(), within)}
	case kind == reflect.Map:
		return schema{"type": []string{"object", "null"}, "additionalProperties": schemaOf(t.Elem(), within)}
	case kind == reflect.Struct:
		return schemaOfStruct(t, within)
	}
	return schema{}
}

// A field is required unless it is a pointer or is tagged omitempty or omitzero.
func schemaOfStruct(t reflect.Type, within []reflect.Type) schema {
	properties, required := schema{}, []string{}
	var embedded []schema
	for i := range t.NumField() {
		field := t.Field(i)
		tag := strings.Split(field.Tag.Get("json"), ",")
		has := func(option string) bool { return slices.Contains(tag[1:], option) }
		if field.Anonymous && tag[0] == "" {
			if field.Type.Kind() == reflect.Struct {
				embedded = append(embedded, schemaOfStruct(field.Type, within))
			}
			continue
		}
		if !field.IsExported() || field.Tag.Get("json") == "-" {
			continue
		}
		name, property := cmp.Or(tag[0], field.Name), schemaOf(field.Type, within)
		if has("string") {
			property = schema{}
		}
		if description := field.Tag.Get("description"); description != "" {
			property["description"] = description
		}
		if kind := field.Tag.Get("x-address"); kind != "" {
			property["x-address"] = kind
		}
		removes := field.Tag.Get("x-removes")
		if argument, value, isConditional := strings.Cut(removes, "="); isConditional {
			property["x-removes"] = schema{argument: value}
		} else if removes == "true" {
			property["x-removes"] = true
		}
		properties[name] = property
		if field.Type.Kind() != reflect.Pointer && !has("omitempty") && !has("omitzero") {
			required = append(required, name)
		}
	}
	for _, inner := range embedded {
		for _, name := range inner["required"].([]string) {
			if properties[name] == nil {
				required = append(required, name)
			}
		}
		for name, property := range inner["properties"].(schema) {
			if properties[name] == nil {
				properties[name] = property
			}
		}
	}
	return schema{"type": "object", "properties": properties, "required": required}
}
