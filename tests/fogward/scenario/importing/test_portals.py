"""Lists in the shapes that regulators and open-data portals publish, each with one made-up site."""

import io
import json
import zipfile

import pytest

from protocol.errors import InputError

POINT = {"type": "Point", "coordinates": [-6.25, 53.5]}


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def features(*members):
    return json.dumps({"type": "FeatureCollection", "features": members})


SHAPES = {
    "OpenCelliD with no header": "LTE,272,1,3003,7,0,-6.25,53.5,1000,3,1,1459692000,1459692000,0\n",
    "Ofcom": "Operator,Opref,Sitengr,Antennaht,Sitelat,Sitelng\nRed,7,TQ3000080000,15,53.5,-6.25",
    "ANFR supports": "SUP_ID;COR_NB_DG_LAT;COR_NB_MN_LAT;COR_NB_SC_LAT;COR_CD_NS_LAT;COR_NB_DG_LON;"
    "COR_NB_MN_LON;COR_NB_SC_LON;COR_CD_EW_LON;SUP_NM_HAUT\n7;53;29;60;N;6;15;0;W;12,5",
    "ANFR observatory": "id;adm_lb_nom;coordonnees;coord\n7;Rouge;53.5 , -6.25;53°30'0''N 6°15'0''W",
    "FCC": "call_sign,lat_degrees,lat_minutes,lat_seconds,lat_direction,long_degrees,long_minutes,"
    "long_seconds,long_direction\n7,53,30,0,N,6,15,0,W",
    "UKE": "Nazwa Operatora;Dł geogr stacji;Szer geogr stacji;IdStacji\nRed;06W15'00\";53N30'00\";7",
    "German": "Name;Betreiber;Geogr. Breite;Geogr. Länge\n7;Rot;53,5;-6,25",
    "a zip with other tables": zipped(
        {
            "d/site.csv": "SITE_ID,LATITUDE,LONGITUDE\n7,53.5,-6.25",
            "d/licence.csv": "a,b\n1,2",
            "READ.txt": "",
        }
    ),
    "ArcGIS with degrees too": "X,Y,OBJECTID,latdec,londec\n-695746.8,7076025.3,7,53.5,-6.25",
    "ArcGIS JSON": json.dumps(
        {"features": [{"attributes": {"FID": 7}, "geometry": {"x": -6.25, "y": 53.5}}]}
    ),
    "Socrata address": 'Site Name,Location 1\n7,"12 Long Lane\nTown, NY 10001\n(53.5, -6.25)"',
    "Socrata point": "Site Name,Location,Where\n7,Long Lane,POINT (-6.25 53.5)",
    "Socrata JSON": json.dumps([{"site_id": "7", "location": {"latitude": "53.5", "longitude": "-6.25"}}]),
    "Opendatasoft": json.dumps({"results": [{"code_site": 7, "geo_point_2d": {"lat": 53.5, "lon": -6.25}}]}),
    "CKAN": json.dumps({"success": True, "result": {"records": [{"_id": 7, "Lat": 53.5, "Lng": -6.25}]}}),
    "Overpass": json.dumps({"elements": [{"type": "node", "id": 7, "lat": 53.5, "lon": -6.25, "tags": {}}]}),
    "JSON lines": '{"id": 7, "data": 1, "lat": 53.5, "lon": -6.25}\n' * 2,
    "no geometry": features({"geometry": None, "properties": {"id": 7, "lat": 53.5, "lon": -6.25}}),
    "geometry first": features({"id": 1, "geometry": POINT, "properties": {"name": 7, "lat": 1.5, "lon": 2}}),
    "minutes": "id,Latitude (deg),Latitude (min),Longitude (deg),Longitude (min)\n7,53,30,-6,15",
    "hemisphere columns": "id,Latitude,N/S,Longitude,E/W\n7,53.5,N,6.25,West",
    "hemisphere in the header": "id,Latitude (N),Longitude (°W)\n7,53.5,6.25",
    "packed": "id,lat,lon\n7,533000N,W0061500",
    "dashes": "id,lat,lon\n7,53-30-00.0N,006-15-00.0W",
    "grid and degrees": "id,XCOORD,YCOORD,LATITUD_GD,LONGITUD_GD\n7,700000,700000,53.5,-6.25",
    "lookalikes": "id;GPS error;Position;X_WGS84;Y_WGS84\n7;1,5;12/5;-6,25;53,5",
}


@pytest.mark.parametrize("content", SHAPES.values(), ids=SHAPES)
def test_a_published_shape_needs_no_flags(run_import, content):
    (site,) = run_import(content).scenario.sites
    assert (site.id, site.lat, site.lon) == ("7", pytest.approx(53.5), -6.25)


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ("lat_deg,lat_min,lon_deg,lon_min\n51,30,-0,30", (51.5, -0.5)),
        ("lat,lon,lat_min,lon_min\n51,4,50.5,3.5", (51, 4)),
        ("admin_lat,admin_lon\n51.5,4", (51.5, 4)),
    ],
)
def test_minutes_are_added_only_to_degrees(run_import, content, place):
    (site,) = run_import(content).scenario.sites
    assert (site.lat, site.lon) == place


def test_a_grid_is_converted_when_its_system_is_named(run_import):
    # Web Mercator has a closed form: x = R λ and y = R ln tan(π/4 + φ/2), with R = 6,378,137 m.
    done = run_import("X,Y\n-695746.817,7076025.277\n0,0\n,\n5,", "--crs", "EPSG:3857")
    (site,) = done.scenario.sites
    assert (site.lat, site.lon) == pytest.approx((53.5, -6.25), abs=1e-6)
    assert done.report["dropped"] == {"missing": 1, "placeholder": 1}


def test_rows_whose_cells_are_shifted_are_counted(run_import):
    done = run_import("id,address,lat,lon\na,Main St,53.5,-6.25\nb,2, Main St,53.6,-6.25\nc,,53.7,-6.25")
    assert (done.ids, done.report["rows"], done.report["dropped"]) == (["a", "c"], 3, {"malformed": 1})
    assert "(line 3)" in done.report["notes"]["dropped"][0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("X,Y\n-695746.8,7076025.3", "", "projected.* --crs"),
        ("X,Y\n-695746.8,7076025.3", "--crs EPSG:0", "not a known system"),
        ("X,Y\n-6.25,53.5", "--crs EPSG:3857", "degrees already"),
        ("id,lat,lon\na,53,5,-6,25", "", "line 2: column 4 has no header"),
        ("53.5,-6.25\n53.6,-6.25", "", "add a header"),
        ("lat;lon\n53°30'N;6°15'O", "", 'line 2, "lat" is "53°30\'N" and'),
        ("lat,lon,ew\n53.5,6.25,O", "", "no row has readable"),  # west in French, east in German
        (features({"geometry": {"type": "Polygon", "coordinates": [[[1, 2]] * 4]}}), "", 'is "Polygon"'),
        ("[]", "", "lists no sites"),
        ("[1, 2]", "", "an object for each site"),
        ("<!DOCTYPE html><title>Sign in</title>", "", "a web page"),
        ('<?xml version="1.0"?><kml/>', "", "KML; convert"),
        (zipped({"masts.shp": "", "about.txt": ""}), "", "shapefile.* convert"),
        (zipped({"xl/workbook.xml": ""}), "", "workbook"),
        (zipped({"a.csv": "lat,lon", "b.csv": "x,y"}), "", "several lists .'a.csv', 'b.csv'"),
        (zipped({"a.csv": "lat,lon"})[:-9], "", "cannot open"),
    ],
    ids=lambda value: "zip" if isinstance(value, bytes) else value[:20],
)
def test_a_download_that_cannot_be_used_says_why(run_import, content, options, message):
    with pytest.raises(InputError, match=message):
        run_import(content, *options.split())


def test_an_oversized_zip_is_refused_by_its_stated_size(run_import, monkeypatch):
    monkeypatch.setattr("fogward.scenario.importing.listing.MAX_LIST_BYTES", 1 << 20)
    with pytest.raises(InputError, match="more than 1 MiB when unpacked"):
        run_import(zipped({"a.csv": "lat,lon\n" + "1,2\n" * 300_000}))
