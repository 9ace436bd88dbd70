"""What a column's name, or a word in its cells, says about it.

Every pattern is for a name in lower case, without accents, and with underscores between its words.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from hedonic_cli.tables.table import header_key


def _words(*alternatives: str) -> str:
    """A pattern for any of these as a whole word."""
    return rf"(?<![a-z])({'|'.join(alternatives)})(?![a-z])"


# The key columns. A pattern must match the whole name, and the likeliest is first.
_FOREIGN_PRICE = "preis|prix|precio|prezzo|preco|prijs|pris|cena|hinta|fiyat|harga|цена|價|价|価格|金額|금액"
PRICE = (
    r"(last_?)?(re)?sales?_?(price|amount|amt|prc|value)|(sold|close|closing|purchase)_?(price|for)",
    rf"price(_?paid)?|(kauf|verkaufs|koop)?({_FOREIGN_PRICE})",
    rf".*(price|{_FOREIGN_PRICE}).*",
    r".*(amount|amt|consideration|valeur|importe|valor_?(de_)?(venta|trans)).*",
)
OTHER_MONEY = (r".*(value|valor|wert|waarde|cost).*|medv",)
_SOLD = "sale|sales|sold|sl|deed|transfer|trans|transaction|closing|close|contract"
DATE = (
    rf"(last_?)?(re)?({_SOLD})_?(date|dt)|date(_?(of_)?({_SOLD}))?|sold(_?on)?|sdate",
    rf".*({_SOLD}|mutation|vente|venta|kauf).*(date|datum|fecha).*|(date|datum|fecha).*(mutation|vente|venta|kauf).*",
    r".*(date|datum|fecha).*|month|period[eo]?|data|.*_dt|year_?month|yyyymm",
)
YEAR_OF_SALE = (rf"(yr|year)_?(of_)?({_SOLD})|({_SOLD}|s)_?(yr|year)", r"year|yr|jahr|annee|ano|anno|jaar")
MONTH_OF_SALE = (rf"(mo|mon|month)_?(of_)?({_SOLD})|({_SOLD}|s)_?(mo|mon|month)", r"month|mo|monat|mois|mes|mese|maand")
DAY_OF_SALE = (rf"day_?(of_)?({_SOLD})|({_SOLD}|s)_?day|day|tag|jour|dia",)
UNTIL = (r"(.*_)?(to|until|thru|through|end|ended|expir\w*|demoli\w*|retired)(_(date|dt|year|yr|on))?",)
AS_OF = (r".*(from|effective|as_?of|valid|start|vintage|roll|tax|assess).*", r".*(year|yr|date|jahr|annee|fecha).*")
PROPERTY_ID = (
    r"(property|parcel|prop)_?(id|no|num|number)?|pinx?|pid|apn|parid|uprn|folio|bbl|tax_?key",
    r".*(parcel|account|acct|catastral|flurst).*",
)
BOROUGH = (r"boro(ugh)?|district|commune",)
BLOCK = (r"(tax_?)?block(_?(no|num|number))?|square|section|manzana",)
LOT = (r"(tax_?)?lot(_?(no|num|number))?|lote",)
UNIT = (r"(.*_)?(apartment|apt|unit)_?(no|num|number)|apt",)
X = (
    r"(.*_)?(lon|lng|long|long?t?itud[ei]?|longitudine|laenge\w*|lange\w*|lengte\w*)(_(wgs_?84|dd|deg\w*|x))?",
    r"s?x|x_?(co?ord|utm|pos)\w*|(co?ord\w*|point|utm|gis|geo|centroid|map)_?x|east(ing)?|rechtswert|utm_?e\w*",
)
Y = (
    r"(.*_)?(lat|lat+it+ud[ei]?|latitudine|breite\w*|breedte\w*)(_(wgs_?84|dd|deg\w*|y))?",
    r"s?y|y_?(co?ord|utm|pos)\w*|(co?ord\w*|point|utm|gis|geo|centroid|map)_?y|north(ing)?|hochwert|utm_?n\w*",
)

# Kinds of column. A pattern may match any part of the name.
ASSESSMENT = re.compile(  # an earlier valuation, or a sum that follows from one
    r"assess|apprais|taxable|exempt|mortgage|zestimate|sales?_?ratio|(market|land|building|bldg|imp\w*|total|just)_?val|"
    + _words("av", "fmv", "mv", "avalue", "loan")
)
MONEY = re.compile(rf"{ASSESSMENT.pattern}|value|tax|price|{_FOREIGN_PRICE}|estimate|amount|[$€£]|" + _words("val"))
PER_UNIT = re.compile(
    r"ppsf|psf$|psm$|unit_?price|unitari|(price|prix|preis|precio)_?(m2|sq|of_unit)|[$€£]_?/|"
    r"((?<![a-z])(per|par|por|pro)|/)_?(sq|m2|m_|foot|ft|met|unit|acre)"
)
ASKING = re.compile(r"list|asking|vraag|angebot|udbud|utgang|" + _words("ask", "offer"))
NOT_A_SALE_PRICE = re.compile(
    rf"{ASSESSMENT.pattern}|{ASKING.pattern}|tax|estimate|previous|prior|parking|fee|" + _words("rent")
)
NOT_A_SALE_DATE = re.compile(r"lease|built|birth|update|renov|remod|assess|modif|inspect|permit|construc")
ID = re.compile(
    r"(?<!pa)(?<!val)id$|key$|objectid|identif|parcel_?(no|num)|account|(^|_)(numero|number|nummer)$|"
    + _words("id", "pin", "apn", "key", "no", "nr", "nbr", "ref")
)
OTHER_ID = re.compile(  # of something other than a property
    r"object|sale|deed|doc|trans|mutation|listing|instrument|book|page|owner|buyer|seller|agent|url|"
    + _words("fid", "row", "record", "mls")
)
NOT_A_CHARACTERISTIC = re.compile(
    r"^unnamed|^column_\d+$|(house|street|door|apartment|unit)_?(no|num|number)$|objectid|grantor|grantee|"
    r"^(owner|buyer|seller)(_?(name|\d))?$|^index$|^row(_?(no|num|number|id))?$|"
    + _words("split", "fold", "reference", "add?resse?", "url", "fid")
)
ADDRESS = re.compile(r"add?ress|situs|direccion|endereco|indirizzo|anschrift|logradouro|" + _words("addr", "voie"))
POSTCODE = re.compile(r"post_?(al)?_?code|code_?postal|postleitzahl|" + _words("zip", "zipcode", "plz", "cep"))
PLACE = re.compile(
    r"^area$|district|neigh|nbhd|town|city|zip|post|(^|_)ward|region|county|borough|suburb|tract|munic|council|"
    r"locality|subdiv|barrio|bairro|quartier|commune|arrond|bezirk|stadt|ortsteil|gemein|wijk|buurt|distrito|"
    + _words("plz", "cep", "sector", "location", "street")
)
ABOUT_A_PLACE = re.compile(r"dist(ance|_)|direction|designation|suffix|type|count$|populat|densit|income|townho")
SIZE = re.compile(
    r"area|sq_?[fm]|square_?(f|m)|_sf$|size|^[tg][lb]a$|m2|living|acre|fl[a]e?che|surface|superfic|oppervl|footage"
)
FLOOR_AREA = re.compile(
    r"liv|floor_?area|gross|^[tg][lb]a$|(building|bldg|built|construct\w*|total|tot)_?(area|sq|sf|size)|wohnfl|bati|"
    r"^(sq_?ft|square_?feet|size|surface|superficie)$"
)
LOT_AREA = re.compile(r"lot|land|plot|parcel|acre|terrain|grundst")
BUILT = re.compile(r"built|blt|construc|baujahr|bouwjaar|remod|renov")
AGE = re.compile(r"^age$|built|^yr|year|lease")
TIME = re.compile(rf"{AGE.pattern}|{BUILT.pattern}|date|tenure")
ROOMS = re.compile(r"room|bed|bath|zimmer|piece")
BATHS = re.compile(r"bath|badezimmer|bagni|" + _words("banos?"))
GRADE = re.compile(r"grade|qual(?!if)|cndtn|condition|zustand|" + _words("cond", "cdu"))
NO_DIRECTION = re.compile(  # they are named like one of those, or are a part or a share that need not add value
    r"bed|year|air_?cond|conditioning|sale|unfin|low_?qual|ratio|share|percent|(above|below)_?grade$|"
    + _words("age", "yr", "pct", "per", "id", "code")
)
CODE = re.compile(r"(code|cd|type|class|id|zone|zoning|style|use)$|" + PLACE.pattern)
CLASS = re.compile(
    r"class|categ|type|kind|tipo|typ$|nutzung|desc|purpose|usage|" + _words("use", "landuse", "usecode", "art", "lu")
)
FLOOR_LEVEL = re.compile(r"floor|stor(e?y|ies)|level|etage|andar|planta|piano")
NOT_A_CLASS = re.compile(  # a type of something else
    r"garage|parking|roof|wall|heat|fuel|view|street|sale_?type|deed|basement|bsmt|foundation|floor|zon|owner|exterior|"
    r"grade|quality|cond|style|neigh|suburb|city|town|district"
)
IS_VALID = re.compile(r"(?<!un)(?<!dis)qualif|(?<!in)valid|(?<!non_)arm_?s_?length|good_?sale|usable|verified")
IS_INVALID = re.compile(
    r"(un|dis)qualif|invalid|non_arm|foreclos|distress|short_?sale|related_part|"
    r"(pct|percent\w*|share)_?(of_)?(interest|transferred|conveyed|sold)|" + _words("reo")
)
VALIDITY = re.compile(
    rf"{IS_INVALID.pattern}|qualif|valid|arm_?s_?length|good_?sale|usable|verif|nature_mutation|({_SOLD})_?(type|cond|code|warn|reason|qual)|"
    r"instrument|terms|non_?use|" + _words("instr")
)
ABOUT_THE_SALE = re.compile(  # which an unsold property cannot have
    rf"{VALIDITY.pattern}|(^|_)({_SOLD})_?(num|nbr|no|method|kind|status|source)|type_(of_)?({_SOLD})$|^method$|"
    r"(?<![a-z])(?<!at_)(?<!time_of_)sale(?![a-z])|deed(?!ed)|financ|warning|remark|comment|days_on|buyer|seller|purchaser|agent|"
    r"(price|ask\w*|list\w*)_?(change|diff|cut|drop|reduc)|over_?(ask|bid)|discount|備註|비고|"
    + _words("dom", "notes?")
)

# Words in cells.
YES = re.compile(r"^(y|yes|t|true|1|1\.0|q|qualified|v|valid\w*)$")
NO = re.compile(r"^(n|no|f|false|0|0\.0|u|i|(un|dis|not_)qualified|(in|not_)valid\w*)$")
UNKNOWN = re.compile(r"^[\W_]*$|unknown|^unk$|not_|^n/?[ad]$|no_data")
RENT = re.compile(r"rent|lease|alquiler|arriendo|alug|affitto|miete|huur|" + _words("let", "location"))
DWELLING = re.compile(
    r"famil|dwelling|(?<!ware)house|home|condo|co_?op|apart|appart|flat|plex|detached|terrace|villa|bungalow|cottage|"
    r"maison|casa|piso|wohn|haus|" + _words("sfr", "row", "unit", "twin")
)
RESIDENTIAL = re.compile(r"resid")
NEVER_A_DWELLING = re.compile(
    r"vacant|commerc|industr|retail|office|warehouse|factor(y|ies)|hotel|motel|church|religio|school|hospital|asylum|"
    r"mixed_use|agricult|utility|exempt|non_?resid|dependance|gewerbe|oficina|(condo|co_?op)_(parking|storage)|"
    + _words("stores?", "shops?")
)
OUTBUILDING = re.compile(r"garage|parking|storage")
VACANT = re.compile(r"vacant|unimproved|unbebaut|a_batir")
NOT_FOR_HOMES = re.compile(
    r"commerc|industr|agric|farm|forest|exempt|common|park|water|unbuildable|non_?resid|" + _words("comm?")
)
SUPERSEDED = re.compile(r"histor(ic|y|ical)$|supersed|inactive|retired|deleted|demolished")
WITH = re.compile(_words("with", "w", "and"))
LAND = re.compile(r"terrain|terreno|grundst|" + _words("land", "lots?(?!_line)", "plot"))


@lru_cache(4096)
def _plain(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])[.'](?=[A-Za-z])", "_", name)
    letters = unicodedata.normalize("NFKD", header_key(spaced))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def named_like(kind: re.Pattern[str], name: str) -> bool:
    """Whether a column's name, or a label, suggests that it is of this kind."""
    return kind.search(_plain(name)) is not None


def by_likelihood(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    """The names that fit a key column's patterns, the likeliest first. Ties keep their order."""
    fitting = [name for pattern in patterns for name in names if re.fullmatch(pattern, _plain(name))]
    return list(dict.fromkeys(fitting))


def likeliest(patterns: Sequence[str], names: Sequence[str]) -> str | None:
    """The name that best fits a key column's patterns, if any does."""
    fitting = by_likelihood(patterns, names)
    return fitting[0] if fitting else None
