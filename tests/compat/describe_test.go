package compat_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"autoban/tests/rig"
)

// A goAPI describes packages in lines of "go PACKAGE NAME WHAT". A change that can break a caller takes a line away.
// Any other change takes none.
type goAPI struct {
	lines surface
	// implied has the weaker lines that also hold: a bare name, or a value's method on the pointer.
	implied surface
	// described has the types that are done. It also takes in those that callers can reach but not name.
	described map[*types.TypeName]bool
}

func describePackages(packages ...*types.Package) *goAPI {
	api := &goAPI{lines: surface{}, implied: surface{}, described: map[*types.TypeName]bool{}}
	for _, pkg := range packages {
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				api.describe(pkg.Scope().Lookup(name))
			}
		}
	}
	return api
}

// lost returns the pinned lines that no longer hold.
func (api *goAPI) lost(pinned []string) []string {
	return slices.DeleteFunc(slices.Clone(pinned), func(line string) bool { return api.lines[line] || api.implied[line] })
}

func shortPath(pkg *types.Package) string { return strings.TrimPrefix(pkg.Path(), "autoban/") }

func (api *goAPI) add(name string, what ...string) {
	api.implied.add(name)
	api.lines.add(name, strings.Join(what, " "))
}

func (api *goAPI) describe(object types.Object) {
	name := "go " + shortPath(object.Pkg()) + " " + object.Name()
	switch object := object.(type) {
	case *types.Const:
		api.add(name, "const", api.spell(object.Type()), "=", object.Val().ExactString())
	case *types.Var:
		api.add(name, "var", api.spell(object.Type()))
	case *types.Func:
		api.add(name, api.spell(object.Type()))
	case *types.TypeName:
		if !api.described[object] {
			api.described[object] = true
			api.describeType(name, object.Type())
		}
	}
}

func (api *goAPI) describeType(name string, typ types.Type) {
	named, ok := typ.(*types.Named)
	if !ok {
		api.add(name, "type =", api.spell(typ))
		return
	}
	keyword := "type" + api.spellTypeParams(named.TypeParams())
	switch underlying := named.Underlying().(type) {
	case *types.Struct:
		api.add(name, keyword, "struct")
		if types.Comparable(named) {
			api.add(name, "comparable")
		}
		api.describeFields(name, named, underlying, map[*types.Struct]bool{})
	case *types.Interface:
		api.add(name, keyword, "interface", api.spellDuties(underlying))
	default:
		api.add(name, keyword, api.spell(underlying))
	}

	for method := range types.NewMethodSet(named).Methods() {
		if method.Obj().Exported() {
			api.add(name+"."+method.Obj().Name(), "method", api.spell(method.Type()))
			api.implied.add(name+"."+method.Obj().Name(), "pointer method", api.spell(method.Type()))
		}
	}
	for method := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if member := name + "." + method.Obj().Name(); method.Obj().Exported() && !api.implied[member] {
			api.add(member, "pointer method", api.spell(method.Type()))
		}
	}
}

// describeFields adds the fields of a struct that can be selected from outer, which is that struct or embeds it.
func (api *goAPI) describeFields(name string, outer types.Type, fields *types.Struct, seen map[*types.Struct]bool) {
	if seen[fields] {
		return
	}
	seen[fields] = true
	for field := range fields.Fields() {
		if found, path, _ := types.LookupFieldOrMethod(outer, true, nil, field.Name()); field.Exported() && found == field {
			promoted := "promoted field " + api.spell(field.Type())
			if len(path) > 1 { // A composite literal cannot set it.
				api.add(name+"."+field.Name(), promoted)
			} else {
				api.add(name+"."+field.Name(), "field", api.spell(field.Type()))
				api.implied.add(name+"."+field.Name(), promoted)
			}
		}
		inner := field.Type().Underlying()
		if pointer, ok := inner.(*types.Pointer); ok {
			inner = pointer.Elem().Underlying()
		}
		if inner, ok := inner.(*types.Struct); ok && field.Embedded() {
			api.describeFields(name, outer, inner, seen)
		}
	}
}

// spellDuties lists all methods on one line, since a new one breaks those who implement the interface.
func (api *goAPI) spellDuties(typ *types.Interface) string {
	if !typ.IsMethodSet() {
		return types.TypeString(typ, shortPath)
	}
	var names []string
	for method := range typ.Methods() {
		if !method.Exported() {
			return "sealed"
		}
		names = append(names, method.Name())
	}
	return "{" + strings.Join(names, ", ") + "}"
}

// spell writes a type without aliases and the names of parameters, which mean nothing to a caller.
func (api *goAPI) spell(typ types.Type) string {
	switch typ := types.Unalias(typ).(type) {
	case *types.Basic:
		return types.Typ[typ.Kind()].Name()
	case *types.Pointer:
		return "*" + api.spell(typ.Elem())
	case *types.Slice:
		return "[]" + api.spell(typ.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", typ.Len(), api.spell(typ.Elem()))
	case *types.Map:
		return "map[" + api.spell(typ.Key()) + "]" + api.spell(typ.Elem())
	case *types.Chan:
		return map[types.ChanDir]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[typ.Dir()] + api.spell(typ.Elem())
	case *types.TypeParam:
		return fmt.Sprint("$", typ.Index())
	case *types.Signature:
		return api.spellSignature(typ)
	case *types.Named:
		return api.spellNamed(typ)
	case *types.Interface:
		if !typ.IsMethodSet() {
			return types.TypeString(typ, shortPath)
		}
		var methods []string
		for method := range typ.Methods() {
			methods = append(methods, method.Name()+" "+api.spell(method.Type()))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	default:
		return types.TypeString(typ, shortPath)
	}
}

func (api *goAPI) spellNamed(typ *types.Named) string {
	object := typ.Obj()
	if object.Pkg() == nil {
		return object.Name()
	}
	if strings.HasPrefix(object.Pkg().Path(), "autoban/") {
		api.describe(object)
	}
	name := shortPath(object.Pkg()) + "." + object.Name()
	var args []string
	for arg := range typ.TypeArgs().Types() {
		args = append(args, api.spell(arg))
	}
	if len(args) > 0 {
		name += "[" + strings.Join(args, ", ") + "]"
	}
	return name
}

func (api *goAPI) spellSignature(typ *types.Signature) string {
	params, results := api.spellEach(typ.Params()), api.spellEach(typ.Results())
	if last := len(params) - 1; typ.Variadic() {
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	text := "func" + api.spellTypeParams(typ.TypeParams()) + "(" + strings.Join(params, ", ") + ")"
	switch len(results) {
	case 0:
		return text
	case 1:
		return text + " " + results[0]
	default:
		return text + " (" + strings.Join(results, ", ") + ")"
	}
}

func (api *goAPI) spellEach(tuple *types.Tuple) (words []string) {
	for variable := range tuple.Variables() {
		words = append(words, api.spell(variable.Type()))
	}
	return words
}

func (api *goAPI) spellTypeParams(params *types.TypeParamList) string {
	var constraints []string
	for param := range params.TypeParams() {
		constraints = append(constraints, api.spell(param.Constraint()))
	}
	if len(constraints) == 0 {
		return ""
	}
	return "[" + strings.Join(constraints, ", ") + "]"
}

// libraries reads what the compiler exports of the packages that others may import.
// It compiles them as the rig does the plain binary, so the two share the build cache.
func libraries(t *testing.T) (packages []*types.Package) {
	cmd := exec.Command("go", "list", "-trimpath", "-export", "-f", "{{.ImportPath}} {{.Export}}", "./nftstate/...", "./watchers/...", "./asban/...")
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0"), t.Output()
	listing, err := cmd.Output()
	rig.Check(t, err)
	files := map[string]string{}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for line := range strings.Lines(string(listing)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		if slices.Contains(strings.Split(path, "/"), "internal") {
			continue
		}
		files[path] = file
		pkg, err := compiled.Import(path)
		rig.Check(t, err)
		packages = append(packages, pkg)
	}
	return packages
}
